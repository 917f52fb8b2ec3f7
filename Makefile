PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUNTIME := fofb_service/dsp/runtime
BUILD_INPUTS := pyproject.toml setup.py $(wildcard $(RUNTIME)/*.[ch])

.PHONY: demo test lint clean

demo: $(VENV)/.has-service
	@exec $(BIN)/fofb-ioc demo

test: lint
	$(BIN)/pytest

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
