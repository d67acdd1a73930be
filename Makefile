PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin
# The tested versions. `make PINS=` takes the newest that pyproject.toml allows.
PINS ?= pins/all.txt
INSTALL := PIP_CONSTRAINT=$(PINS) PIP_BUILD_CONSTRAINT=$(PINS) $(BIN)/pip install --quiet
PACKAGES := lastlook precompute service
# A change to a compiled module needs a new install.
CYTHON := $(shell find $(PACKAGES) -name '*.pxd' -o -name '*.pyx')
BUILD_INPUTS := pyproject.toml setup.py $(PINS) $(CYTHON) $(wildcard $(CYTHON:.pxd=.py))
# Every script in benchmarks/, but for the baselines' servers and the soak, which takes minutes.
SCRIPTS := $(basename $(notdir $(shell grep -l __main__ benchmarks/*.py)))
BENCHMARKS ?= $(filter-out baselines soak,$(SCRIPTS))
# Debian puts nginx where only root looks.
export PATH := $(PATH):/usr/sbin
# The tests start many processes, which should not each compile what they import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run install test coverage test-programs lint bench pins lowest clean

run: install
	$(BIN)/lastlook solve examples/*.toml examples/portfolio/Tasman.toml --out tables
	$(BIN)/lastlook serve tables --port $(PORT)

install: .venv/installed

test: test-programs lint
	$(BIN)/pytest -n 2 --dist worksteal

coverage: test-programs .venv/installed-dev
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest -n 2 --dist worksteal
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report

test-programs:
	.ci/system-packages chromium curl javac=default-jdk-headless nginx promtool=prometheus \
		redis-sentinel redis-server sqlite3

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed-dev
	.ci/system-packages gcc redis-sentinel redis-server wrk
	$(INSTALL) 'granian~=3.0'
	@for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

# Keeps each pin that still fits, unless given UPGRADE=--upgrade.
RESOLVE := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--fork-strategy fewest --no-annotate --custom-compile-command 'make pins' $(UPGRADE)
pins: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(RESOLVE) --extra dev --output-file pins/all.txt
	$(BIN)/python -c 'from lastlook.offline import *; print(*OFFLINE_LIBRARIES, sep="\n")' | \
		$(RESOLVE) --excludes - --constraints pins/all.txt --output-file pins/serving.txt

# Installs the lowest version of each library that pyproject.toml allows, in a copy of the project.
# Then it serves, and runs the manual's commands.
LOWEST_TESTS ?= tests/http/test_metrics.py tests/http/test_routes.py tests/test_manual.py
lowest:
	rm -rf build/lowest && mkdir -p build/lowest
	git ls-files | tar -cf - -T - | tar -xf - -C build/lowest
	grep -v requires-python pyproject.toml | grep -oE '"[][A-Za-z-]+>=[0-9.]+' | \
		sed -E 's/"|\[.*\]//g; s/>=/==/' > build/lowest/lowest.txt
	$(MAKE) -C build/lowest install PINS=lowest.txt
	cd build/lowest && $(BIN)/pip install --quiet --constraint lowest.txt h11 httpx hypothesis pytest
	cd build/lowest && $(BIN)/pytest --quiet -W ignore::DeprecationWarning $(LOWEST_TESTS)

clean:
	rm -rf .venv build dist *.egg-info
	find $(PACKAGES) -name '*.so' -delete

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"lastlook needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing the libraries and compiling lastlook. The first time takes a minute or two."
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing the libraries and the test tools. The first time takes a few minutes."
	$(INSTALL) --no-compile --editable '.[dev]'
	@touch $@ .venv/installed
