"""Print each dependency in pyproject.toml, and Dask, pinned at its lower bound."""

import tomllib
from pathlib import Path


def pins():
    text = (Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["dask"]
    return [each.replace(">=", "==") for each in requirements]


if __name__ == "__main__":
    print(*pins(), sep="\n")
