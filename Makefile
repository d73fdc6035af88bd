PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
# PyPI's torch for Linux is a CUDA build of several gigabytes. PyTorch's own index has the CPU build.
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
INSTALL := $(BIN)/pip install --quiet $(PIP_FLAGS) -c constraints.txt

.PHONY: install demo test lint

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --no-deps --no-index torch 2>/dev/null \
		|| $(INSTALL) --no-deps --index-url $(TORCH_INDEX) torch \
		|| echo "No CPU build of torch was found, so the usual one will be installed."
	$(INSTALL) -e ".[dev]"
	touch $@

demo: install
	$(BIN)/mecbo-sim demo

# Idle BLAS threads would spin on the other worker's core. Work stealing keeps a file's tests with its fixtures.
test: install
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
