# Everything is installed inside this folder, but for wannier90.x and OpenBLAS, which come from the system's packages.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
# The demo has an AiiDA configuration of its own, so that yours is left alone.
DEMO := AIIDA_PATH="$(CURDIR)/.demo"

.PHONY: demo test lint docs benchmark

demo: .venv/product
	$(DEMO) "$(BIN)/kcwedus" setup --tools .toolchain
	$(DEMO) "$(BIN)/kcwedus" run examples/structures/LiF.vasp --protocol fast \
		--overrides examples/overrides/lif.yaml --no-cache --out results/lif
	@echo 'For the provenance: export $(DEMO); .venv/bin/verdi process list -a -L SpectraWorkChain'

test: .venv/test
	"$(BIN)/pytest" -n 2 --dist loadfile $(ARGS)

lint: .venv/lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

docs: .venv/docs
	"$(BIN)/sphinx-build" -W --keep-going docs docs/_build/html

benchmark: .venv/test
	"$(BIN)/python" -m tests.benchmark $(ARGS)

.venv/product: pyproject.toml | .venv/bin/pip
	"$(BIN)/pip" install --quiet --editable .
	@"$(BIN)/python" -m compileall -q aiida_kcwedus
	@touch $@

.venv/test: EXTRAS = test,mpi
.venv/test .venv/lint .venv/docs: .venv/%: pyproject.toml | .venv/bin/pip
	"$(BIN)/pip" install --quiet --editable ".[$(or $(EXTRAS),$*)]"
	@"$(BIN)/python" -m compileall -q aiida_kcwedus
	@touch $@

.venv/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10))' || \
		{ echo 'Python 3.10 or later is needed. Name it with: make PYTHON=python3.12'; exit 1; }
	@$(PYTHON) -m venv .venv || { echo 'Run this line, then try again: sudo apt-get install python3-venv'; exit 1; }
