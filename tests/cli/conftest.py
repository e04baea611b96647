import pytest

from jaxbif.cli import main


@pytest.fixture
def jaxbif(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder: its exit code, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    return run
