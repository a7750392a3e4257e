PYTHON ?= python3
WORKERS ?= 3
BIN := .venv/bin
READY := .venv/.ready
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=$(WORKERS) --dist=loadfile --no-loadscope-reorder

.PHONY: demo test slow-test lint docs env

demo: $(READY)
	$(BIN)/distopt run chain --out runs/chain

test: $(READY)
	$(PYTEST) -m "not slow"

slow-test: $(READY)
	$(PYTEST) -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs build/docs

env: $(READY)

$(READY): environment.yml pyproject.toml
	$(PYTHON) scripts/create_env.py .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
