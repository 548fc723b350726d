# Each target sets up what it needs in $(VENV). It takes Python 3.10+ and Java 17+.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
JAVA := $(if $(JAVA_HOME),$(JAVA_HOME)/bin/java,java)

.PHONY: demo install test test-all lint bench java

demo: install
	@$(BIN)/convprob demo

install: java $(VENV)/.runtime

test: java $(VENV)/.dev
	$(BIN)/pytest -m "not slow" $(ARGS)

test-all: java $(VENV)/.dev
	$(BIN)/pytest $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: java $(VENV)/.bench
	$(BIN)/python -m benchmarks.run $(ARGS)

java:
	@"$(JAVA)" -version 2>&1 | grep -Eq 'version "(1[7-9]|[2-9][0-9])' || { \
	echo "Java 17 or newer was not found. Install it (apt install openjdk-17-jre-headless, brew install openjdk@17), or set JAVA_HOME." >&2; exit 2; }

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10) and "Python 3.10 or newer is needed. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV). The first time takes a few minutes: pyspark is large."
	@$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV), with the $* tools."
	@$(INSTALL) --editable ".[$*]"
	@touch $@ $(VENV)/.runtime
