# Needs Python 3.11 or later, make and a C compiler. Everything is installed in .venv.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
EXTRAS ?= test
FUZZ_SECONDS ?= 300
BIN := $(abspath $(VENV))/bin
comma := ,
READY := $(VENV)/.ready-$(subst $(comma),-,$(EXTRAS))

# Without cached bytecode every stage would compile its imports again each time it starts.
unexport PYTHONDONTWRITEBYTECODE
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint types install bench fuzz docs site test-slurm test-clients clean

demo: $(READY)  ## Simulate a field and image it
	test -f demo/config.yaml || facetflow simulate --preset crowded --output demo
	facetflow run config/config.yaml

test: lint types site  ## Lint, check types, build the manual and run the tests
	OPENBLAS_NUM_THREADS=1 pytest -n auto --maxprocesses 8 --dist loadfile $(PYTEST_FLAGS)

lint: $(READY)
	ruff check .
	ruff format --check .
	snakemake --lint

# mypy cannot follow the mapping of folders to packages, so it gets a tree of links in the installed layout.
types: $(READY)
	rm -rf build/types && mkdir -p build/types/facetflow
	cd build/types/facetflow && ln -s ../../../workflow/api/*.py ../../../workflow/api/py.typed ../../../workflow ../../../stages ../../../ext .
	cd build/types && mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache --exclude workflow/api/ -p facetflow

install: $(READY)  ## Set up .venv and build the extensions

bench: $(READY)  ## Compare with the other imagers that are installed
	python tests/benchmarks/bench.py $(BENCH_FLAGS)

fuzz: $(READY)  ## Fuzz the text parsers for FUZZ_SECONDS
	python tests/fuzz/fuzz.py --seconds $(FUZZ_SECONDS)

docs: $(READY)  ## Write the generated pages and the JSON schema again
	python -m facetflow.workflow.docgen.reference .

site: $(READY)  ## Build the manual as a site in build/site. A broken link is an error
	mkdocs build --config-file workflow/docgen/mkdocs.yml

test-slurm: $(READY)  ## Run the demo through a two-node Slurm cluster (Debian, as root)
	pip install --quiet "$$(python -c 'import tomllib; print(tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["slurm"][0])')"
	bash tests/slurm/run.sh

test-clients: $(READY)  ## Try the front ends with other people's programs, each in an environment of its own
	status=0; for script in tests/clients/*.py; do python $$script || status=1; done; exit $$status

clean:
	rm -rf $(VENV) build dist demo .snakemake .mypy_cache *.egg-info ext/*.so

$(READY): pyproject.toml setup.py $(wildcard ext/*.h ext/*.pyx ext/*.px[di] ext/gridder/* ext/islands/*)
	$(PYTHON) -m venv $(VENV)
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --editable ".[$(EXTRAS)]"
	touch $@
