PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint validation release-check

install: .venv/.run

demo: .venv/.run
	$(BIN)/agegrid run cases/ageing_capacity

test: .venv/.test
	$(BIN)/python -m pytest -q -n 2

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

validation: .venv/.run
	$(BIN)/python -m validation $(FLAGS)

release-check: .venv/.release
	PATH="$(CURDIR)/$(BIN):$$PATH" .ci/release $(CHECKS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
