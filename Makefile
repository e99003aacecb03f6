PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed
PYTEST := $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder
STUDIES := $(addprefix tests/tracing/schemes/test_,catch_times.py false_accusations.py)
LIVE := tests/players tests/simulator/video/test_live_match.py tests/all_in_one

.PHONY: demo demo-video test test-all test-product test-studies kernels lint wheel faults study benchmarks lock

demo: $(READY)
	$(BIN)/tracer-sim demo

demo-video: $(READY)
	$(BIN)/tracer-sim demo-video --pirates 1 --picture out/demo-video.png $(if $(INPUT),--video "$$INPUT")

# Idle BLAS threads spin, and the tests already fill the cores.
test test-all: export OPENBLAS_NUM_THREADS = 1
test: kernels
	$(PYTEST) $(ARGS)

test-all: export SLOW_TESTS = 1
test-all: kernels
	$(if $(ARGS),$(PYTEST) $(ARGS),$(MAKE) --no-print-directory --jobs 2 test-product test-studies)

# Live matches come last: a live stream does not wait for a machine that is busy with other tests.
test-product:
	$(PYTEST) $(addprefix --ignore ,$(LIVE) $(STUDIES))
	$(BIN)/pytest $(LIVE)

# These only compute, so they take the time that the others leave idle.
test-studies:
	nice -n 19 $(BIN)/pytest -n 2 --quiet --timeout 1500 $(STUDIES)

# Once, or every test process and service would compile them side by side.
kernels: $(READY)
	$(BIN)/python -c 'from tracer_service.tracing.warm_up import warm_up; warm_up()'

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

$(READY): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tracer needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-deps --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/python -m compileall -q tracer_service simulator
	touch $@
