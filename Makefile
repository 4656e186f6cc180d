# Every target works in the environment .venv, which the first one creates.
PYTHON ?= python3
export PROBLEM ?= network-flow
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# A small solve leaves the compiled kernels in numba's cache.
COMPILE := from lsqn import gallery; gallery.network_flow(8000).solve(options={"compiled": True})

.PHONY: run test test-petsc docs bench bench-page lint clean environment

run: environment
	@echo "Solving $$PROBLEM" >&2
	@case "$$PROBLEM" in *" --"*) $(BIN)/lsqn solve $$PROBLEM $(ARGS);; *) $(BIN)/lsqn solve "$$PROBLEM" $(ARGS);; esac

test: environment $(VENV)/group-test
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal $(ARGS)
	@echo "The tests with PETSc were not run: make test-petsc has them." >&2

# PETSc and FEniCSx come from conda-forge, into an environment of their own.
PETSC := $(VENV)/petsc
WITH_PETSC := OMP_NUM_THREADS=1 PYTHONPATH=. MPIEXEC_TIMEOUT=300 micromamba run --prefix "$(CURDIR)/$(PETSC)"
PETSC_TESTS := python -m pytest --quiet --noconftest -p no:cacheprovider tests/petsc/test_*.py

test-petsc: $(PETSC)/installed
	$(WITH_PETSC) $(PETSC_TESTS)
	$(WITH_PETSC) mpiexec -n 2 $(PETSC_TESTS)
	$(WITH_PETSC) mpiexec -n 2 python examples/petsc/fenicsx_control.py

$(PETSC)/installed: pyproject.toml
	rm -rf $(PETSC)
	micromamba create --yes --quiet --prefix "$(CURDIR)/$(PETSC)" --channel conda-forge \
		python=3.12 petsc4py fenics-dolfinx mpich scipy pytest pip
	$(PETSC)/bin/python -m pip install --quiet --editable . "dolfinx-adjoint>=0.4,<0.5"
	@touch $@

docs: environment $(VENV)/group-docs
	rm -rf build/site docs/gallery docs/reference/generated
	OMP_NUM_THREADS=1 $(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/site/.doctrees docs build/site
	@echo "Open build/site/index.html" >&2

bench: environment $(VENV)/group-bench
	$(BIN)/python -m benchmarks $(if $(QUICK),--quick) $(ARGS)

bench-page: environment $(VENV)/group-test
	cp build/bench/*.json benchmarks/results
	$(BIN)/python -m benchmarks.page

lint: environment $(VENV)/group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy lsqn

clean:
	rm -rf $(VENV)

environment: $(VENV)/installed
	@test -e $(VENV)/has-cholmod || echo "CHOLMOD could not be built, so SuperLU is used. To add it, install SuiteSparse and run make clean." >&2

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lsqn needs Python 3.11 or later: name one with make PYTHON=...")'
	@echo "Installing lsqn in $(VENV)" >&2
	@$(PYTHON) -m venv $(VENV)
	@$(INSTALL) "pip>=25.1"
	@$(INSTALL) --editable ".[netlib]"
	@$(INSTALL) --editable ".[ldl]" || echo "feral-solver could not be installed, so SuperLU stands in." >&2
	@$(INSTALL) --editable ".[fast]" || echo "numba could not be installed, so NumPy stands in." >&2
	@rm -f $(VENV)/has-cholmod
	@{ $(INSTALL) --editable ".[cholmod]" && $(BIN)/python -c "import sksparse.cholmod" && touch $(VENV)/has-cholmod; } >$(VENV)/cholmod.log 2>&1 || true
	@$(BIN)/python -c '$(COMPILE)' 2>/dev/null || true
	@touch $@

$(VENV)/group-%: $(VENV)/installed
	@$(INSTALL) --group $*
	@touch $@
