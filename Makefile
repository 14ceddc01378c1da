PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

# Each direct dependency at the lowest version that pyproject.toml allows. Needs uv.
test-lowest:
	uv venv --clear --python 3.11 .venv/lowest
	uv pip compile --quiet --python .venv/lowest --resolution lowest-direct --no-deps \
		--extra plot pyproject.toml --output-file .venv/lowest/pins.txt
	uv pip install --quiet --python .venv/lowest --constraint .venv/lowest/pins.txt --editable ".[dev]"
	OPENBLAS_NUM_THREADS=1 .venv/lowest/bin/python -m pytest --numprocesses 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
