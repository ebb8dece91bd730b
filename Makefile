PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-spark docs check format bench reproduce

demo: .venv/.run
	$(BIN)/almostexact match examples/nhefs.csv --treatment quit --outcome weight_gain --id id \
		--design balanced --out out/nhefs

test: .venv/.test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

test-slow: .venv/.test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

test-spark: .venv/.dev
	$(BIN)/pytest -q -m spark

docs: .venv/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

check: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

reproduce: .venv/.bench
	$(BIN)/python -m benchmarks.reproduce

bench: .venv/.test
	$(BIN)/python -m benchmarks.speed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

# Installs the extra that has the stamp's name.
.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@ .venv/.run
