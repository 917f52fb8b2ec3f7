PYTHON ?= python3
VENV ?= .venv
# The folder of the DSP's compiler. make dsp builds it there if need be.
export C6000 ?= build/c6000
BIN := $(VENV)/bin
RUNTIME := fofb_service/dsp/runtime
KERNELS := fofb_service/emulator/ring.c fofb_service/monitor/tiles.c
BUILD_INPUTS := pyproject.toml constraints.txt setup.py $(wildcard $(RUNTIME)/*.[ch]) $(KERNELS)
# As variables, the constraints also reach the tools that pip installs for a build.
PINNED := PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt
INSTALL := $(PINNED) $(BIN)/pip install --quiet --no-compile
BARE := fa-archiver atip pytac
# One worker more than two cores, as many tests wait for a stream that comes in real time. More would
# only make them wait longer, and each stream takes processor time for as long as its test lasts.
PYTEST := $(BIN)/pytest --dist=worksteal --numprocesses=3

# Python compiles what it uses, once. The tests start hundreds of processes, so it must keep that.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: venv demo panel docs test test-long test-all lint bench soak dsp figures shift-report \
	generated constraints clean

demo: $(VENV)/.has-service
	@exec $(BIN)/fofb-ioc demo

# The service alone, installed in $(VENV).
venv: $(VENV)/.has-service

panel: $(VENV)/.has-panel
	@exec $(BIN)/fofb-ioc panel

# The manual as a site. Every page is read each time, so that no broken link goes unreported.
docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "The manual is at build/docs/index.html"

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

soak: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks soak

# The runtime's cycles on the DSP. Run it after any change to the runtime.
dsp: $(VENV)/.has-service $(C6000)/bin/tic6x-elf-gcc
	$(BIN)/python -m tools.dsp $(C6000)

$(C6000)/bin/tic6x-elf-gcc:
	tools/dsp/build-toolchain $(C6000)

# The figures that the manual states, except for those of `make bench`.
figures: $(VENV)/.has-test
	$(BIN)/python -m tools.figures

# An emulated shift of a minute or two, a stand-in archiver, and the report on it.
shift-report: $(VENV)/.has-service
	$(BIN)/python -m tools.demo_shift build/shift

# The site files and the reference pages that come from the code. A test checks that they are fresh.
generated: $(VENV)/.has-service
	$(BIN)/fofb-ioc generate -o db
	$(BIN)/python -m tools.references docs/reference

# Pin the latest versions. Run make test-all before you commit them.
constraints:
	$(PYTHON) -m venv --clear build/latest
	build/latest/bin/pip install --quiet --upgrade setuptools --editable '.[test]'
	build/latest/bin/pip install --quiet --no-deps $(BARE)
	sed -i '/==/d' constraints.txt
	build/latest/bin/pip freeze --all --exclude-editable --exclude pip >> constraints.txt

test: lint $(VENV)/.has-bare
	$(PYTEST) -m "not long and not exhaustive"

# The tests that take long, most of them with real processes. CI runs these too.
test-long: $(VENV)/.has-test $(VENV)/.has-bare
	$(PYTEST) -m "long and not exhaustive"

# Everything, with the sweeps that CI has no time for.
test-all: lint $(VENV)/.has-bare
	$(PYTEST)

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(CC) -std=c99 -pedantic -ffreestanding -O3 -Wall -Wextra -Wconversion -Wshadow -Werror \
		-fPIC -shared -o $(VENV)/warnings-check.so $(RUNTIME)/*.c $(KERNELS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-service: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

# Diamond's stream client and the data files of its lattices, without the libraries that they ask
# for, which are slow to compile.
$(VENV)/.has-bare: | $(BIN)/python
	$(INSTALL) --no-deps $(BARE)
	@touch $@

# One stamp for each extra of pyproject.toml.
$(VENV)/.has-%: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@ $(VENV)/.has-service

clean:
	rm -rf $(VENV) build dist *.egg-info fofb_service/*/*.so
