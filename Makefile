# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Tests start many Pythons. With no bytecode, each would take twice as long to import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs benchmarks soak hosts lowest

demo: .venv/.product
	$(BIN)/python examples/demo.py out/demo

# Three processes keep two cores busy, as the cluster tests often wait. BLAS's own threads would
# only spin against them.
test: .venv/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 3 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/python -m sphinx -q -E -W --keep-going -d out/doctrees docs out/site

benchmarks: .venv/.benchmarks
	$(BIN)/python -m benchmarks $(CASES)

soak: .venv/.dev
	$(BIN)/python -m tests.cluster.soak
	$(BIN)/python -m tests.cluster.soak_stages

hosts: .venv/.dev
	$(BIN)/python -m tests.cluster.hosts

# A fit on threads and on workers, with the lowest declared version of each dependency.
lowest: | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python out/lowest
	$(BIN)/uv pip install -q --python out/lowest --resolution lowest-direct ".[s3]"
	cd out/lowest && bin/python ../../tests/lowest.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# uv installs minutes sooner than pip, which is the fallback.
.venv/.dev .venv/.docs .venv/.benchmarks: .venv/.%: pyproject.toml | $(BIN)/python
	{ $(BIN)/python -m pip install -q uv && $(BIN)/uv pip install -q --python .venv -e ".[$*]"; } || \
		$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
