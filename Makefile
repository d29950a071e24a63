PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/has-package
	$(BIN)/hsiscale demo demo --overwrite

test: .venv/has-test
	$(BIN)/pytest -q -n 2

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/has-package: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/has-%: .venv/has-package
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

# s3fs holds botocore back. Left to find the matching boto3 by itself, pip tries hundreds of versions.
.venv/has-test: .venv/has-boto3
.venv/has-boto3: .venv/has-s3
	$(BIN)/python -m pip install -q "boto3==$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')"
	touch $@

.SECONDARY:
