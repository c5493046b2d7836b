# Each target makes the environment that it needs in $(VENV). Python 3.11 or later is enough.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: paper test test-long test-slow test-xla test-newest test-oldest test-programs mutants lint \
	bench gpu-report cuda-compiler docs docs-outputs gallery notebooks notebooks-small

paper: $(VENV)/has-core
	$(BIN)/mvjax paper --out out/paper --overwrite

# Each worker begins with a run of neighbouring tests, which share their compiled programs.
WORKERS = -n auto --maxprocesses 4 --dist worksteal
PYTEST = $(BIN)/pytest $(WORKERS)

test: $(VENV)/has-test
	$(PYTEST) -m "not slow and not long and not optimised" --fast-compile
	$(PYTEST) -m "not slow and not long and optimised"

test-long: $(VENV)/has-test
	$(PYTEST) -m "not slow and long and not optimised" --fast-compile
	$(PYTEST) -m "not slow and long and optimised"

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow -rfEsP

# The other targets run native code where they can. These have the noise promises and known answers.
ON_BOTH = tests/_solver/noise tests/_solver/schemes tests/_solver/step/test_apply_walls.py \
	tests/_solver/loop/test_gradients.py tests/models

test-xla: $(VENV)/has-test
	MVJAX_BACKEND=xla $(PYTEST) -m "not slow and not optimised" --fast-compile $(ON_BOTH)

# Python 3.11 gets only our oldest JAX. This takes a later Python from conda-forge, and runs the
# compiler's tests and a sample of the rest on the newest JAX: as it is, and with its next defaults.
NEWEST = $(VENV)/newest
NEXT_DEFAULTS = JAX_REMAT3=1 JAX_CUSTOM_JVP3=1 JAX_CUSTOM_VJP3=1
SAMPLE = tests/_compiler tests/_base tests/_solver/frontend tests/_solver/schemes/test_one_step.py \
	tests/_solver/loop/test_gradients.py tests/_solver/step/test_jacobian_taming.py \
	tests/_equation/model/test_compensator.py tests/_equation/measure/test_interactions.py \
	tests/_files/storage/test_versions.py tests/test_package.py
NEWEST_PYTEST = $(NEWEST)/bin/python -m pytest $(WORKERS) --fast-compile \
	-W "error::DeprecationWarning:mvjax" -m "not slow and not long"

test-newest: $(NEWEST)/bin/python | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $< --upgrade --editable ".[test]"
	$(NEWEST_PYTEST) $(SAMPLE)
	$(NEXT_DEFAULTS) $(NEWEST_PYTEST) $(SAMPLE)

$(NEWEST)/bin/python: | $(BIN)/uv
	micromamba create --yes --quiet --prefix $(abspath $(NEWEST)) --channel conda-forge python=3.13

# The tests on the lowest version of each dependency that pyproject.toml allows.
OLDEST = $(VENV)/oldest

test-oldest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST)/bin/python --resolution lowest-direct --editable ".[all]"
	ln -s $(abspath $(BIN))/uv $(OLDEST)/bin/uv
	$(MAKE) test test-long VENV=$(OLDEST)

test-programs: $(VENV)/has-test
	MVJAX_PROGRAMS=$(or $(COUNT),400) $(PYTEST) -m "" --fast-compile tests/_compiler/test_differential.py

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
