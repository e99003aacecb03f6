PYTHON ?= python3
BIN := .venv/bin
# Each target installs only what it needs: the service, that with the video libraries, or the developers' whole lock.
CORE := .venv/installed-core
VIDEO := .venv/installed-video
READY := .venv/installed
# Python compiles the modules that are used, and keeps the result. That is much quicker than pip compiling them all.
INSTALL := $(BIN)/pip install --no-compile --disable-pip-version-check
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder
STUDIES := $(addprefix tests/tracing/schemes/test_,catch_times.py false_accusations.py)
LIVE := tests/players tests/simulator/video/test_live_match.py tests/all_in_one

.PHONY: demo demo-video video test test-slow test-all test-product test-studies kernels lint wheel faults study benchmarks lock

demo: $(CORE)
	$(BIN)/tracer-sim demo

video: $(VIDEO)

demo-video: $(VIDEO)
	$(BIN)/tracer-sim demo-video --pirates 1 --picture out/demo-video.png $(if $(INPUT),--video "$$INPUT")

# Idle BLAS threads spin, and the tests already fill the cores.
test test-slow test-all: export OPENBLAS_NUM_THREADS = 1
test: kernels
	$(PYTEST) $(ARGS)

test-slow: export SLOW_TESTS = 1
test-slow: kernels
	$(MAKE) --no-print-directory --jobs 2 test-product test-studies

test-all: kernels
	$(if $(ARGS),SLOW_TESTS=1 $(PYTEST) $(ARGS),$(MAKE) --no-print-directory test && $(MAKE) --no-print-directory test-slow)

# Live matches come last: a live stream does not wait for a machine that is busy with other tests.
test-product:
	$(PYTEST) -m slow $(addprefix --ignore ,$(LIVE) $(STUDIES))
	$(BIN)/pytest -m slow $(LIVE)

# These only compute, so they take the time that the others leave idle.
test-studies:
	nice -n 19 $(BIN)/pytest -n 2 --quiet -m slow --timeout 1500 $(STUDIES)

# Once, or every test process and service would compile them side by side.
kernels: $(READY)
	@echo "Compiling the scoring code, unless an earlier run has. That takes up to a minute."
	$(BIN)/python -m tracer_service.tracing.warm_up

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(READY)
	.ci/check-wheel

faults: $(READY)
	$(BIN)/python -m tests.faults.soak $(ARGS)

study: $(READY)
	$(BIN)/tracer-sim study --docs docs

benchmarks: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

lock: $(READY)
	$(BIN)/uv pip compile pyproject.toml --extra dev --group other-marks --no-emit-package opencv-python \
		--universal --python-version 3.11 --no-header --no-annotate --quiet --output-file requirements.lock

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tracer needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

$(CORE) $(VIDEO): pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) --constraint requirements.lock --editable '.$(if $(findstring video,$@),[video])'
	touch $(CORE) $@

$(READY): pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) --no-deps --requirement requirements.lock
	$(INSTALL) --quiet --no-deps --editable .
	touch $(CORE) $(VIDEO) $@
