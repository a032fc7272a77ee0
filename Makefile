# Each target but gpu-check makes its own virtual environment the first time.
PYTHON ?= python3
BIN := .venv/bin
ENV := .venv/installed
PEERS := .venv-peers/installed
NEIGHBOURS := .venv-neighbours/installed
PYTHON_3_12 ?= python3.12
DEVICE ?= cuda

.PHONY: demo test lint docs wheel-check benchmark neighbours scorecard gpu-check

demo: $(ENV)
	$(BIN)/python examples/iris.py

test: $(ENV)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(ENV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy torch_bdl
	$(BIN)/lint-imports --no-cache

docs: $(ENV)
	$(BIN)/mkdocs build --strict

wheel-check: $(ENV)
	PYTHON=$(PYTHON) bash .ci/wheel-check

neighbours: $(NEIGHBOURS)
	.venv-neighbours/bin/python -m pytest -q tests/neighbours/check_neighbours.py

scorecard: $(ENV)
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.scorecard $(ARGS)

# A machine with a GPU has its own build of torch, so this uses $(PYTHON) and installs nothing.
gpu-check:
	$(PYTHON) -m benchmarks.gpu_check --device $(DEVICE) $(ARGS)

benchmark: $(ENV) $(PEERS)
	$(if $(DATA),$(BIN)/python -m benchmarks.converged --data $(DATA) --peers .venv-peers/bin/python)
	$(BIN)/python -m benchmarks.compare modes periods $(if $(DATA),ess pyro --data $(DATA)) \
		--peers .venv-peers/bin/python
	$(BIN)/python -m benchmarks.gradient $(if $(DATA),--data $(DATA))
	$(BIN)/python -m benchmarks.kernel_density
	for part in shares growth threads; do $(BIN)/python -m benchmarks.costs $$part; done

$(ENV): requirements-dev.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -r requirements-dev.txt -e ".[examples,arviz]"
	touch $@

$(PEERS): benchmarks/requirements-peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q -r $<
	touch $@

$(NEIGHBOURS): tests/neighbours/requirements.txt pyproject.toml
	$(PYTHON_3_12) -m venv .venv-neighbours
	.venv-neighbours/bin/pip install -q -r $< -e .
	touch $@
