PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin
# policy.py is compiled, so a change to it needs a new install.
BUILD_INPUTS := pyproject.toml setup.py lastlook/policy.py lastlook/policy.pxd
BENCHMARKS ?= pricing http_routes solver fleet simulation books calibration backtest

.PHONY: run install test bench clean

run: install
	$(BIN)/lastlook solve examples/*.toml --out tables
	$(BIN)/lastlook serve tables --port $(PORT)

install: .venv/installed

test: .venv/installed-dev
	.ci/system-packages redis-server chromium
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

bench: .venv/installed-dev
	.ci/system-packages redis-server wrk
	@for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

clean:
	rm -rf .venv build dist *.egg-info lastlook/*.so

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"lastlook needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-dev: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed
