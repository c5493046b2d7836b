# Each target makes the environment that it needs in $(VENV). Python 3.11 or later is enough.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: paper test test-long test-slow mutants lint bench gpu-report cuda-compiler docs \
	docs-outputs gallery notebooks notebooks-small

paper: $(VENV)/has-core
	$(BIN)/mvjax paper --out out/paper --overwrite

# Each worker begins with a run of neighbouring tests, which share their compiled programs.
PYTEST = $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test: $(VENV)/has-test
	$(PYTEST) -m "not slow and not long and not optimised" --fast-compile
	$(PYTEST) -m "not slow and not long and optimised"

test-long: $(VENV)/has-test
	$(PYTEST) -m "not slow and long and not optimised" --fast-compile
	$(PYTEST) -m "not slow and long and optimised"

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow -rfEsP

mutants: $(VENV)/has-test
	$(BIN)/python -m tests.mutants $(ONLY)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(SUITES)

gpu-report: cuda-compiler
	$(BIN)/python -m benchmarks.gpu_report $(ONLY)

# About 700 MB, for Linux. It needs no GPU, and is kept where JAX does not find it unasked.
cuda-compiler: $(VENV)/has-core
	jaxlib=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/uv pip install --quiet --python $(BIN)/python --target $(VENV)/cuda-compiler --no-deps \
		jax-cuda13-plugin==$$jaxlib jax-cuda13-pjrt==$$jaxlib "nvidia-cuda-nvcc<14" "nvidia-nvvm<14"

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

docs-outputs: $(VENV)/has-docs
	MPLBACKEND=Agg $(BIN)/python tests/manual.py $(ONLY)

gallery: $(VENV)/has-core
	$(BIN)/python -m docs.gallery

EXECUTE = PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter nbconvert --to notebook --execute \
	--ExecutePreprocessor.record_timing=False

notebooks: $(VENV)/has-docs
	$(EXECUTE) --inplace notebooks/*.ipynb

notebooks-small: $(VENV)/has-docs
	mkdir -p out/notebooks
	ls -r notebooks/*.ipynb | xargs -n 1 -P 2 env MVJAX_SMALL=1 $(EXECUTE) --output-dir out/notebooks

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

$(VENV)/has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python \
		--editable ".$(if $(filter core,$*),,[$*])"
	touch $@
