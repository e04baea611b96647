import jax

OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    # The older emitters compile sooner. Later versions of JAX lack this option.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False


def quickly(function):
    """`jax.jit` with next to no optimisation, for a large program that runs once on a few cells."""
    return jax.jit(function, compiler_options=OPTIONS)
