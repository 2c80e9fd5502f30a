# Each target sets up all it needs. uv goes in .tools if no working one is on the PATH.
UV := $(shell uv --version >/dev/null 2>&1 && echo uv || echo .tools/bin/uv)
RUN := $(UV) run --no-sync

# A part of the tests that reaches every kernel, and every private interface of another library.
QUICK := tests/native/test_interfaces.py tests/numerics/test_march.py tests/numerics/test_linear.py \
	tests/graph/test_op.py tests/likelihood/test_noisy.py

.PHONY: demo test checked floors lint docs notebooks bench studies setup uv

demo: uv
	$(UV) sync --inexact --quiet --no-default-groups
	$(RUN) python -m pmprofile

test: setup
	$(UV) sync --inexact --quiet --group jax
	$(RUN) python -m tests.warm_up
	$(RUN) pytest -n 2 --dist loadfile

# In the checked mode a bad index in a kernel raises an error. The Ops then run in Python, so the tests
# that count compilations are left out.
checked: setup
	PMPROFILE_CHECKED=1 $(RUN) pytest -q -n 2 --dist loadfile -k "not compile_nothing and not compiles_nothing" $(QUICK)

floors: setup
	$(UV) venv --quiet --clear build/floors
	$(UV) pip install --quiet -p build/floors --resolution lowest-direct --only-binary python-libsbml \
		-r pyproject.toml --extra petab --extra dask -e . "pytest>=8"
	PYTENSOR_FLAGS=base_compiledir=build/floors/cache build/floors/bin/python -m pytest -q \
		$(QUICK) tests/api/test_noise.py tests/prediction tests/results tests/formats

lint: setup
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

# The pages are copied in the repository's layout, so that one link serves both there and on the site.
docs: setup
	rm -rf build/pages
	mkdir -p build/pages
	cp -R README.md LICENSE docs notebooks benchmarks build/pages
	$(RUN) mkdocs build --strict

notebooks: setup
	PYTHONWARNINGS=ignore:Dataset.to_array $(RUN) jupyter execute --inplace notebooks/*.ipynb

bench: setup
	$(UV) sync --inexact --quiet --extra peers
	$(RUN) python -m benchmarks.speed
	$(RUN) python -m benchmarks.gradients
	$(RUN) python -m benchmarks.noise gradient fit scaling

studies: setup
	$(RUN) python -m benchmarks.coverage
	$(RUN) python -m benchmarks.orders
	$(RUN) python -m benchmarks.basin
	$(RUN) python -m benchmarks.noise coverage alarms

uv:
	@$(UV) --version >/dev/null 2>&1 || python3 -m pip install --quiet --upgrade --target .tools uv

setup: uv
	$(UV) sync --inexact --quiet
