"""`make gpu-test`, rehearsed without a GPU. `make examples` runs this file."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_gpu_test_runs_where_only_what_it_needs_is_installed(tmp_path, monkeypatch):
    missing = "zarr numcodecs h5netcdf h5py platformdirs psutil tqdm fsspec click matplotlib jinja2"
    hiding = f"import sys; sys.modules.update(dict.fromkeys({missing.split()} + ['contourpy']))"
    (tmp_path / "sitecustomize.py").write_text(hiding)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    def run(*arguments):
        command = [sys.executable, "-m", "benchmarks.gpu_test", *arguments]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    done = run("--on-host", "--only", "mle, fixed", "jaxbif")
    assert done.returncode == 0, done.stdout
    assert "mle, fixed, float32: 100.00% of the cells" in done.stdout
    assert "jaxbif, henon, default scan" in done.stdout
    assert "Nothing ran on a GPU" in done.stdout
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    refused = run()
    assert refused.returncode == 1
    assert "no NVIDIA GPU" in refused.stdout
    monkeypatch.delenv("JAXBIF_CACHE_DIR")
    script = "import jaxbif as jb; print(jb.scan(jb.models.logistic, {'r': [3.2]}).period.item())"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).split() == [b"2"]
