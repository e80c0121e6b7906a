PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
# Tests and benchmarks run one thread a process, as the pipeline's workers do.
export OMP_NUM_THREADS := 1

.PHONY: install demo test test-wheel test-slurm lint descriptor benchmark

install: $(INSTALLED)

$(INSTALLED): setup.cfg pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/mrsflow-demo demo

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-wheel: $(INSTALLED)
	tests/check_package.sh wheel

# As root, with Debian's slurm-wlm.
test-slurm: $(INSTALLED)
	MRSFLOW_TEST_SLURM=1 $(BIN)/pytest tests/test_slurm.py

# mypy and import-linter do not follow package_dir, so they read an installed copy.
lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lib build/types
	$(BIN)/pip install --quiet --no-deps --target build/types .
	cd build/types && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p mrsflow
	cd build/types && ../../$(BIN)/lint-imports --config ../../pyproject.toml --no-cache

descriptor: $(INSTALLED)
	$(BIN)/python containers/descriptor.py

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks
