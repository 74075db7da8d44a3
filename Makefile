# Each target sets up what it needs: a virtual environment in .venv, stubs in .stubs,
# conda-forge's MicroPython in .micropython, and one with a board's 31-bit integers in .wasm.
PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/pip install -q --disable-pip-version-check
# .venv is made if it is missing, or if the Python that it was made from is gone.
NEW_VENV := $(if $(realpath $(BIN)/python),,venv)
PORTS := esp32 pico
SIMULATED := micropython virtual virtual-ble
STUBS_esp32 := micropython-esp32-stubs
STUBS_pico := micropython-rp2-rpi_pico_w-stubs
WASM := @micropython/micropython-webassembly-pyscript
# macOS has make 3.81, which lacks this option.
OUTPUT_SYNC := $(if $(filter output-sync,$(.FEATURES)),--output-sync)

# The tests start hundreds of processes, and each would compile the whole package again.
unexport PYTHONDONTWRITEBYTECODE
# Tests run side by side, and OpenBLAS's idle threads would spin on the cores that they need.
export OPENBLAS_NUM_THREADS := 1
export PATH := $(CURDIR)/.micropython/bin:$(PATH)

.PHONY: demo quick test unit lint types docs benchmark micropython wasm venv clean $(SIMULATED:%=hil-%)

demo: .venv/.product
	$(BIN)/ssf demo

# Side by side, because installing and the suites on real MicroPython leave a core idle.
# ALSO names further targets to make meanwhile.
test:
	$(MAKE) -j2 $(OUTPUT_SYNC) .venv/.dev system-packages
	$(MAKE) wasm
	$(MAKE) -j3 $(OUTPUT_SYNC) unit $(SIMULATED:%=hil-%) $(ALSO)

# For use between edits.
quick: lint
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

# Collecting once first saves each worker from compiling the tests and their libraries.
unit: .venv/.dev micropython wasm
	-$(BIN)/pytest --collect-only >/dev/null
	$(BIN)/pytest -q -n 5 --dist worksteal --durations 5

$(SIMULATED:%=hil-%): hil-%: .venv/.dev micropython
	$(BIN)/pytest -q hil_tests --boards $*:6 --loss 0.2 --junitxml junit-$*.xml

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

types: .venv/.dev $(PORTS:%=.stubs/%)
	$(BIN)/mypy
	for port in $(PORTS); do \
		MYPYPATH=.stubs/$$port $(BIN)/mypy --config-file firmware/mypy.ini \
			--custom-typeshed-dir .stubs/$$port --cache-dir .mypy_cache/$$port || exit 1; \
	done

docs: .venv/.dev
	$(BIN)/python tools/library_page.py
	$(BIN)/python tools/settings_tables.py

benchmark: .venv/.product
	$(BIN)/python tools/benchmark.py

clean:
	rm -rf .venv .stubs .micropython .wasm .*_cache .hypothesis junit-*.xml

# The demo needs no more than the user's own Python.
venv: | $(if $(filter-out demo,$(MAKECMDGOALS)),micropython)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv --clear .venv

.venv/.product: pyproject.toml $(NEW_VENV)
	$(PIP_INSTALL) -e .
	touch $@

# uv takes a fifth of pip's time. Neither compiles the modules, since most are never imported.
.venv/.dev: pyproject.toml $(NEW_VENV)
	uv pip install -q -p .venv -e '.[dev]' 2>/dev/null || $(PIP_INSTALL) --no-compile -e '.[dev]'
	touch .venv/.product $@

.stubs/%: | $(NEW_VENV)
	$(PIP_INSTALL) --no-compile --target $@ $(STUBS_$*)

# Without micromamba the tests take the user's MicroPython, or else the one that pip brought.
micropython: $(if $(shell command -v micromamba),.micropython)

# This also brings uv, and the oldest Python that we support, which are then first on PATH. That
# build is optimised, and runs the tests about 15% faster than one that pyenv has compiled.
.micropython:
	-micromamba create -q -y -p $(CURDIR)/$@ --override-channels -c conda-forge micropython=1.29 python=3.11 uv

wasm: .wasm/node_modules/$(WASM)/micropython.wasm

.wasm/node_modules/$(WASM)/micropython.wasm:
	@command -v npm >/dev/null || $(MAKE) system-packages
	npm install --silent --prefix .wasm --no-save --no-package-lock --ignore-scripts $(WASM)@1.27.0

.PHONY: system-packages
system-packages:
	@sh tools/system-packages.sh
