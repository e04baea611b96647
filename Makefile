# PYTHON makes the environment in VENV. Override both to use another Python beside the first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
GPU_VENV := .venv-gpu
LOWEST_VENV := .venv-lowest

.PHONY: atlas test lint docs examples browser lowest gpu-check gpu-test accuracy bench clean

atlas: $(VENV)/.installed
	$(BIN)/jaxbif scan gompertz c=0.5:8:512 r=0.05:2.5:512 --overwrite \
		-o out/atlas.nc --plot out/atlas.png

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(PYTEST_ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds the manual as a site in build/site, and fails on a broken link or anchor.
docs: $(VENV)/.installed-docs
	$(BIN)/python -m docs.make_site

# Runs the manual's examples and the notebooks, installs the package as a user would, and rehearses
# gpu-test.
examples: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 tests/manual/run_*.py

# Drives the explorer in Chromium. Where there is none, it installs Debian's, which takes root.
browser: $(VENV)/.installed-dev
	test -n "$$CHROMIUM" || command -v chromium || \
		(apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium)
	$(BIN)/pytest -n 2 --dist loadfile tests/explorer/run_*.py $(PYTEST_ARGS)

# Streams, resumes and draws atlases with the oldest dependencies that pyproject.toml allows.
# It needs the oldest Python too, since they have no wheels for a newer one, and they use what
# their own newer dependencies have deprecated.
lowest: $(LOWEST_VENV)/.installed
	$(LOWEST_VENV)/bin/pytest -W ignore::DeprecationWarning tests/lowest/run_lowest.py

# Needs Linux and Python 3.13, but no GPU. It downloads about 1 GB.
gpu-check: $(GPU_VENV)/.installed
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/pytest -n auto --maxprocesses 4 tests/gpu/compile_*.py

# Checks and times the kernels on an NVIDIA GPU. It installs nothing: PYTHON needs JAX for CUDA.
gpu-test:
	$(PYTHON) -m benchmarks.gpu_test $(GPU_TEST_ARGS)

accuracy: $(VENV)/.installed
	$(BIN)/python -m benchmarks.accuracy

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(PARTS)

clean:
	rm -rf .venv* build dist out

# An editable install leaves out the bytecode, without which every command starts later.
$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q jaxbif
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# The plugin works only with the JAX of its own version, and may be published after a newer one.
$(GPU_VENV)/.installed: pyproject.toml Makefile
	test -x $(GPU_VENV)/bin/python || $(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable . pytest pytest-xdist \
		jax-cuda12-plugin nvidia-cuda-nvcc-cu12 nvidia-cuda-nvdisasm
	plugin=$$($(GPU_VENV)/bin/python -m pip show jax-cuda12-plugin | sed -n 's/^Version: //p') && \
		$(GPU_VENV)/bin/python -m pip install --quiet "jax==$$plugin" "jaxlib==$$plugin"
	touch $@

$(LOWEST_VENV)/.installed: pyproject.toml tests/lowest/pins.py
	test -x $(LOWEST_VENV)/bin/python || $(PYTHON) -m venv $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python tests/lowest/pins.py > $(LOWEST_VENV)/pins.txt
	$(LOWEST_VENV)/bin/python -m pip install --quiet --editable . pytest \
		--requirement $(LOWEST_VENV)/pins.txt
	touch $@
