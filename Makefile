PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LOWEST := .venv-lowest
# The lowest torch brings gigabytes of CUDA on Linux, so `make lowest` keeps the tested one.
# Pass LOWEST_TORCH=torch==2.3.0 to try that bound too.
LOWEST_TORCH ?= $(shell grep '^torch==' constraints.txt)
LOWEST_EXTRAS := dask edf netcdf parquet seismic wav

ifneq ($(wildcard ../shared/data),)
export MOHSM_DATA ?= $(abspath ../shared/data)
endif

.PHONY: demo test long quick lowest lint docs benchmarks reproduce constraints

demo: $(READY)
	$(BIN)/python examples/demo.py

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'not long'

# The rest: notebooks, clusters, installing, and fits of long or changing recordings.
long: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal -m long

# The unit tests: without most whole fits, notebooks, clusters, other processes and installing.
quick: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'not slow and not long'

# The unit tests, with the lowest versions that pyproject.toml allows for the package and its extras.
lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/python -m pytest -m 'not slow and not long'

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, with the notebooks and the reference, in output/site.
docs: $(READY)
	$(BIN)/python docs/gather_pages.py
	$(BIN)/zensical build --clean --strict

# Timings: run them while nothing else is.
benchmarks: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,benchmarks,chronos]'
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/recipe.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/splits.py
	$(BIN)/python benchmarks/field.py
	$(BIN)/python benchmarks/gaps.py
	$(BIN)/python benchmarks/forecasts.py
	$(BIN)/python benchmarks/nightly.py
	$(BIN)/python benchmarks/faults.py
	$(BIN)/python benchmarks/stages.py
	$(BIN)/python benchmarks/seasons.py
	$(BIN)/python benchmarks/wells.py
	$(BIN)/python benchmarks/changing.py
	$(BIN)/python benchmarks/spectra.py --stationary
	$(BIN)/python benchmarks/long_spectra.py
	$(BIN)/python benchmarks/cost_of_windows.py
	$(BIN)/python benchmarks/known_spectra.py
	$(BIN)/python benchmarks/totals.py
	$(BIN)/python benchmarks/adaptation.py
	$(BIN)/python benchmarks/delays.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/generated.py
	$(BIN)/python benchmarks/scaling.py

reproduce: $(READY)
	$(BIN)/python benchmarks/reproduce.py

# Records the installed versions as the tested ones.
constraints: $(READY)
	$(BIN)/pip freeze --exclude-editable | sed 's/+cpu$$//' > constraints.txt

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# The tools in `dev` have no lower bounds, so they are chosen afterwards, to suit the lowest versions.
# The lowest pandas cannot use the time zones of a later dateutil.
$(LOWEST)/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet "$$(grep '^uv==' constraints.txt)" '$(LOWEST_TORCH)'
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) pyproject.toml \
		$(LOWEST_EXTRAS:%=--extra %) --resolution lowest-direct --no-deps \
		--no-emit-package torch --output-file $(LOWEST)/lowest.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) \
		--constraint $(LOWEST)/lowest.txt --editable '.[dev]' '$(LOWEST_TORCH)' 'python-dateutil<3'
	touch $@
