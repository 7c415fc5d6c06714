# Every target builds what it needs in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := Cargo.toml Cargo.lock pyproject.toml $(shell find rust -name '*.rs' -o -name Cargo.toml)
# One selection of crates means one set of features, so that their dependencies are compiled once.
NATIVE := --release --locked --workspace --exclude zerovar-python
ESTIMATOR_TESTS := tests/derived tests/stein
SAMPLER_TESTS := -m pytest tests/sources/samplers
# For the newest releases of the samplers, and for the oldest that are supported.
NEWEST_PYTHON ?= python3.13
OLDEST_PYTHON ?= python3.11
# The systems that `test-platforms` compiles for, but cannot run.
CHECKED := aarch64-apple-darwin x86_64-apple-darwin x86_64-pc-windows-msvc

.PHONY: demo test test-quick test-samplers test-oldest test-cmdstan test-platforms test-wheel test-shipping
.PHONY: test-estimators test-rust test-rest fuzz lint docs benchmarks build native header

demo: build
	$(BIN)/python examples/classrooms.py

# In parts that `make --jobs` runs side by side.
test: test-estimators test-rust test-rest

test-estimators: build $(VENV)/test.group
	$(BIN)/pytest $(ESTIMATOR_TESTS)

test-rust: native
	cargo test $(NATIVE)

test-rest: build native $(VENV)/test.group
	$(BIN)/pytest $(addprefix --ignore=,$(ESTIMATOR_TESTS) tests/sources/samplers tests/shipping)

test-quick: build $(VENV)/test.group
	$(BIN)/pytest -q tests/release tests/result tests/input/test_misread.py tests/stein/test_elimination.py

# The extension module serves every Python, so these environments take the package from the source tree.
test-samplers: build $(VENV)/newest/samplers.group
	ZEROVAR_REQUIRE_SAMPLERS=1 PYTHONPATH=$(abspath python) $(VENV)/newest/bin/python $(SAMPLER_TESTS)

test-oldest: build $(VENV)/oldest/oldest-samplers.group
	ZEROVAR_REQUIRE_SAMPLERS=1 PYTHONPATH=$(abspath python) $(VENV)/oldest/bin/python $(SAMPLER_TESTS)

# Needs CmdStan, whose folder CMDSTAN names, and its C++ compiler. conda-forge's package `cmdstan` has both.
test-cmdstan: build $(VENV)/test.group $(VENV)/stan.group
	ZEROVAR_REQUIRE_CMDSTAN=1 $(BIN)/pytest tests/cmdstan

# CONTRIBUTING.md lists the tools that this needs.
test-platforms: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER ?= aarch64-linux-gnu-gcc
test-platforms: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER ?= qemu-aarch64 -L /usr/aarch64-linux-gnu
test-platforms:
	actionlint .github/workflows/*.yml
	cargo test --release --locked --package zerovar --lib --tests --target aarch64-unknown-linux-gnu
	PYO3_NO_PYTHON=1 cargo check --locked --workspace $(CHECKED:%=--target %)

# Needs cargo-fuzz. The parser has no unsafe code, so no sanitiser is needed, and with it no nightly compiler.
fuzz: build $(VENV)/test.group
	cargo fuzz run --fuzz-dir rust/fuzz --sanitizer none rows -- -max_total_time=60 -rss_limit_mb=512 -timeout=2
	ZEROVAR_FUZZ_EXAMPLES=3000 $(BIN)/pytest tests/sources/files/test_damage.py

test-wheel: build $(VENV)/test.group
	$(BIN)/pytest tests/shipping -k 'wheel or resolves'

test-shipping: build $(VENV)/test.group
	$(BIN)/pytest tests/shipping

lint: export PYO3_PYTHON = $(abspath $(BIN)/python)
lint: build $(VENV)/test.group $(VENV)/lint.group
	cargo fmt --check
	rustfmt --check --edition 2024 rust/fuzz/rows.rs
	cargo clippy --locked --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --lib --examples --no-deps
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest zerovar._core --mypy-config-file pyproject.toml
	$(BIN)/lint-imports

docs: build $(VENV)/docs.group
	$(BIN)/mkdocs build --strict

benchmarks: build $(VENV)/benches.group
	$(BIN)/python benches/headline.py

# The C libraries and the nuts-rs example, which the tests run.
native:
	cargo build $(NATIVE) --lib --examples

header:
	ZEROVAR_WRITE_HEADER=1 cargo check --locked --package zerovar-c

build: $(VENV)/built

$(VENV)/built: $(SOURCES) | $(VENV)/created
	@echo "Compiling the Rust core. The first time, this takes about four minutes on two cores."
	VIRTUAL_ENV=$(abspath $(VENV)) $(BIN)/maturin develop --release --locked
	touch $@

$(VENV)/newest/samplers.group: SAMPLERS_PYTHON = $(NEWEST_PYTHON)
$(VENV)/oldest/oldest-samplers.group: SAMPLERS_PYTHON = $(OLDEST_PYTHON)
$(VENV)/newest/samplers.group $(VENV)/oldest/oldest-samplers.group: pyproject.toml
	$(SAMPLERS_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet 'pip>=25.1'
	$(@D)/bin/pip install --quiet --no-compile --group $(basename $(@F))
	touch $@

$(VENV)/%.group: pyproject.toml | $(VENV)/created
	$(BIN)/pip install --quiet --no-compile --group $*
	touch $@

$(VENV)/created:
	@command -v cargo >/dev/null || { \
	  echo "zerovar is built with Rust, and cargo was not found."; \
	  echo "Install Rust 1.89 or later from https://rustup.rs, open a new shell, and run this again."; exit 1; }
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
	  echo "zerovar needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12"; exit 1; }
	@echo "Making a virtual environment in $(VENV)."
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet 'pip>=25.1' 'maturin>=1.9,<2'
	touch $@
