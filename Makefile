# Every target sets up what it needs in .venv. PYTHON chooses the interpreter, 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
CORE := setup.py $(shell find ittod -name '*.pyx' -o -name '*.pxd')
# Python compiles a library's modules as they are first used, and most never are.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE
SEEDS ?= 20000
SECONDS ?= 60

.PHONY: demo test lowest-test systemd-test backtester-test lint seeds fuzz races bench soak clean

demo: .venv/ittod
	$(BIN)/ittod demo --plant

test: .venv/ittod .venv/test
	$(BIN)/pytest -n 4 --dist worksteal

lowest-test:
	.ci/lowest build/lowest

# As root, on Debian, with debootstrap and systemd-container installed.
systemd-test: .venv/ittod .venv/test
	$(BIN)/pytest -v tests/systemd/checks.py

# NautilusTrader is large and pins its own libraries, so it has an environment of its own.
backtester-test: .venv/ittod build/backtester/installed
	build/backtester/bin/python tests/history/backtester.py $(BIN)/ittod ../shared/vectors

build/backtester/installed: Makefile
	$(PYTHON) -m venv build/backtester
	build/backtester/bin/python -m pip install --quiet --disable-pip-version-check nautilus_trader==1.221.0 databento
	touch $@

lint: .venv/ittod .venv/test .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(CURDIR)/$(BIN):$$PATH" cython-lint $(filter-out setup.py,$(CORE))
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest --mypy-config-file pyproject.toml --ignore-disjoint-bases \
		--allowlist .ci/stubtest-allowed.txt $(subst /,.,$(basename $(filter %.pyx,$(CORE))))
	$(BIN)/lint-imports

seeds: .venv/ittod
	for tier in $(or $(ONLY),healthy model beyond); do $(BIN)/python -m tests.simulation $$tier $(SEEDS) $(FIRST) || exit; done

# It needs clang. For example: make fuzz ONLY="books board" SECONDS=600
fuzz: .venv/ittod .venv/fuzz
	CC=clang LDSHARED="clang -shared" ITTOD_SANITIZE=address,undefined,fuzzer-no-link \
		$(BIN)/python setup.py --quiet build --build-base build/fuzz --build-lib build/fuzz/lib
	$(BIN)/python -m tests.fuzzing $(ONLY) --seconds=$(SECONDS) $(INPUT:%=--input=%)

# The tests of what runs on several threads, under GCC's ThreadSanitizer. It needs a fixed layout of memory.
races: .venv/ittod .venv/test
	CPPFLAGS=-Wno-tsan ITTOD_SANITIZE=thread \
		$(BIN)/python setup.py --quiet build --build-base build/races --build-lib build/races/lib
	cd build/races/lib && setarch --addr-no-randomize env PYTHONPATH="$$PWD:$(CURDIR)" TSAN_OPTIONS=halt_on_error=1 \
		LD_PRELOAD=$$(gcc -print-file-name=libtsan.so) $(CURDIR)/$(BIN)/python -m pytest -o pythonpath= --capture=sys \
		$(addprefix $(CURDIR)/tests/,transport/test_datagram_reader.py files/test_long_files.py)

# For example: make bench ONLY="instructions stocks" AGAINST=HEAD~3 SCALE=0.2
bench: .venv/ittod .venv/bench
	$(BIN)/python -m benchmarks $(ONLY) $(AGAINST:%=--against=%) $(SCALE:%=--scale=%)

soak: .venv/ittod
	$(BIN)/python -m benchmarks.soak

clean:
	rm -rf .venv build dist *.egg-info
	find ittod -name '*.so' -delete

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# The libraries are installed while the core compiles.
.venv/ittod: pyproject.toml $(CORE) | .venv/build-system
	$(MAKE) --no-print-directory -j 2 .venv/dependencies .venv/core
	touch $@

.venv/core: pyproject.toml $(CORE)
	$(INSTALL) --no-build-isolation --no-deps --editable .
	touch $@

# Each installs the list of that name in pyproject.toml.
.venv/build-system .venv/dependencies .venv/test .venv/lint .venv/bench .venv/fuzz: pyproject.toml | $(BIN)/pip
	$(BIN)/python .ci/requirements.py $(@F) > $@.txt
	$(INSTALL) --requirement $@.txt
	touch $@
