PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUNTIME := fofb_service/dsp/runtime
BUILD_INPUTS := pyproject.toml setup.py $(wildcard $(RUNTIME)/*.[ch])

.PHONY: demo panel test lint bench soak generated clean

demo: $(VENV)/.has-service
	@exec $(BIN)/fofb-ioc demo

panel: $(VENV)/.has-panel
	@exec $(BIN)/fofb-ioc panel

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

soak: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks soak

# The files that come from the PV table and the configuration's model. Tests check they are fresh.
generated: $(VENV)/.has-service
	$(BIN)/fofb-ioc generate -o db
	$(BIN)/python tools/write_references.py docs

test: lint
	$(BIN)/pytest --numprocesses=2 --dist=worksteal

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(CC) -std=c99 -pedantic -ffreestanding -O3 -Wall -Wextra -Wconversion -Wshadow -Werror \
		-fPIC -shared -o $(VENV)/warnings-check.so $(RUNTIME)/*.c

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-service: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

# One stamp for each extra of pyproject.toml.
$(VENV)/.has-%: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@ $(VENV)/.has-service

clean:
	rm -rf $(VENV) build dist *.egg-info fofb_service/dsp/*.so
