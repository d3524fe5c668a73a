PYTHON ?= python3
BIN := .venv/bin

PYTHON_3_12 ?= python3.12

.PHONY: demo test test-slow lint bench peers

demo: .venv/installed
	$(BIN)/peerwatt run --verify

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

# The nodes' tests run on the real clock, so they do not share the machine with long solves.
test-slow: .venv/installed-dev
	$(BIN)/pytest -q -m slow tests/node -n 2 --dist worksteal
	$(BIN)/pytest -q -m slow --ignore tests/node -n 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p peerwatt
	$(BIN)/lint-imports

# Other people's programs that the tests of chargers and Home Assistant run against.
peers: .peers/node_modules/ocpp-rpc .peers/home-assistant/bin/hass

.peers/node_modules/ocpp-rpc:
	npm install --silent --no-save --no-package-lock --prefix .peers ocpp-rpc@2.2

.peers/home-assistant/bin/hass:
	$(PYTHON_3_12) -m venv .peers/home-assistant
	.peers/home-assistant/bin/pip install -q homeassistant==2025.1.4 paho-mqtt==1.6.1

bench: .venv/installed-dev
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ .venv/installed
