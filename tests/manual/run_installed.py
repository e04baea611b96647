"""Install as a user would, away from the checkout, and do the main job there."""

import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODEL = """
[state]
x = 0.2
[parameters]
r = 3
s = 1
[equations]
x = "r*x*(1 - x^s)"
"""


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job(source, tmp_path):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT, folder=tmp_path)
    elif not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    wanted = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    venv.create(tmp_path / "env", with_pip=True)
    tools = tmp_path / "env" / "bin"
    run(tools / "pip", "install", "--quiet", wanted, folder=tmp_path)

    scan = "scan holling_refuge h=0.5:6:64 K=15:220:64 -o atlas.nc --plot atlas.png"
    assert "complete" in run(tools / "jaxbif", *scan.split(), folder=tmp_path)
    assert (tmp_path / "atlas.png").stat().st_size > 10_000
    if source == "wheel":
        (tmp_path / "model.toml").write_text(MODEL)
        run(
            tools / "jaxbif",
            "report",
            "model.toml",
            "r=2:3.4",
            "-o",
            "report.html",
            folder=tmp_path,
        )
        assert "flip" in (tmp_path / "report.html").read_text(encoding="utf-8")
