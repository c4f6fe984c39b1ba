# Needs only Python 3.11 or later, and make. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-lowest test-newest lint

demo: .venv/.base
	$(BIN)/jaxcpi demo

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m 'not slow'

test-slow: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 -m slow

# The demo, and the tests of all that reads, stores and hands over, on the lowest versions that pyproject.toml allows.
LOWEST := .venv/lowest
test-lowest: | $(BIN)/python
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) scripts/lowest.py > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check -c $(LOWEST)/lowest.txt -e '.[test]'
	$(LOWEST)/bin/jaxcpi demo --out $(LOWEST)/demo
	$(LOWEST)/bin/python -m pytest -q -n 2 --dist loadfile -m 'not slow' tests/storage tests/tables tests/formats tests/share \
		tests/trainers tests/jobs tests/api/test_buckets.py tests/cli/test_batch_jobs.py tests/test_format1.py

# The formats' and trainers' tests on the newest python3.x on the PATH, or on PYTHON if that is given, with the newest
# libraries. Some of those, such as XGBoost 3.4, do not install on Python 3.11.
NEWEST := .venv/newest
ON_THE_PATH = $(shell for minor in $$(seq 30 -1 11); do command -v python3.$$minor && break; done)
NEWEST_PYTHON = $(if $(filter file,$(origin PYTHON)),$(or $(ON_THE_PATH),$(PYTHON)),$(PYTHON))
test-newest:
	$(NEWEST_PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --disable-pip-version-check -e '.[newest]'
	$(NEWEST)/bin/python -m pytest -q -n 2 --dist loadfile -m 'not slow' tests/formats tests/trainers

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[dev]'
	touch $@ .venv/.base
