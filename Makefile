# Every target builds what it needs in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := Cargo.toml Cargo.lock pyproject.toml $(shell find rust -name '*.rs' -o -name Cargo.toml)

.PHONY: demo test test-samplers lint build

demo: build
	$(BIN)/python examples/eight_schools.py

test: build $(VENV)/test.group
	cargo test --release --locked --package zerovar
	$(BIN)/pytest --ignore=tests/samplers

test-samplers: build $(VENV)/test.group $(VENV)/samplers.group
	ZEROVAR_REQUIRE_SAMPLERS=1 $(BIN)/pytest tests/samplers

lint: build $(VENV)/test.group $(VENV)/lint.group
	cargo fmt --check
	PYO3_PYTHON=$(abspath $(BIN)/python) cargo clippy --locked --all-targets -- -D warnings
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

build: $(VENV)/built

$(VENV)/built: $(SOURCES) | $(VENV)/created
	VIRTUAL_ENV=$(abspath $(VENV)) $(BIN)/maturin develop --release
	touch $@

$(VENV)/%.group: pyproject.toml | $(VENV)/created
	$(BIN)/pip install --quiet --group $*
	touch $@

$(VENV)/created:
	@command -v cargo >/dev/null || { \
	  echo "zerovar is built with Rust, and cargo was not found."; \
	  echo "Install Rust 1.89 or later from https://rustup.rs, open a new shell, and run this again."; exit 1; }
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
	  echo "zerovar needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet 'pip>=25.1' 'maturin>=1.9,<2'
	touch $@
