"""JAX's persistent cache of compiled programs, which the commands turn on for themselves."""

import hashlib
import os
import platform
import re
from pathlib import Path

import platformdirs


def keep_compiled_programs() -> None:
    """In the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another."""
    import jax

    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        folder = platformdirs.user_cache_path("jaxbif") / _processor()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _processor() -> str:
    """Unlike nodes of a cluster share a home folder, and cannot run each other's machine code."""
    try:
        features = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[:1]
    except OSError:
        features = []
    return f"{platform.machine()}-{hashlib.sha256(str(features).encode()).hexdigest()[:8]}"
