BIN := .venv/bin
RANKS ?= 8
# The tests that show soonest whether a change has broken the core, a class or the layers.
QUICK := core keywords released prefixes layers types formulas verdicts meshes

.PHONY: setup run check test lint bench

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@test -x $(BIN)/pip || { python=$$(sh scripts/find-python) && "$$python" -m venv .venv; }
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[test]'
	@touch $@

# mpirun hides the terminal from the ranks, so tell them when there is one.
run: setup
	@if [ -t 1 ] && [ -t 2 ]; then export TTY_COMPATIBLE=1; fi; \
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m paper_problems.langer2023 $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder \
		$(QUICK:%=tests/test_%.py)

test: lint
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
	$(BIN)/mpirun -n 3 $(BIN)/python -m pytest

bench: setup
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/pip install --quiet --no-deps --requirement benchmarks/without-dependencies.txt
	$(BIN)/python benchmarks/run.py $(ARGS)
