PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PROBLEMS := $(basename $(notdir $(wildcard conf/problems/*.yaml)))
COMPARISONS := $(basename $(notdir $(wildcard conf/compare/*.yaml)))
BENCHMARKS := solvers sampling growth exact calibration particles placement waiting trials turbulence

.PHONY: install demo test test-all lint docs results $(PROBLEMS:%=data-%) $(PROBLEMS:%=prior-%) $(COMPARISONS:%=compare-%) $(BENCHMARKS:%=benchmark-%)
.SECONDARY:
.SECONDEXPANSION:

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --prefer-binary --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python -m data_gen rd2 --samples 3 --seed 3 --out data/rd2_demo.h5 --overwrite
	$(BIN)/python -m pgd.predict --data data/rd2_demo.h5 --task joint --beside sosag-pbs --out runs/demo --overwrite

test: install
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal -m "not slow"

test-all: install
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python -m tools.reference
	$(BIN)/mkdocs build --strict

data/%.h5: | $(INSTALLED)
	$(BIN)/python -m data_gen $(word 1,$(subst _, ,$*)) --split $(word 2,$(subst _, ,$*)) --resume

# The second tenth of the test cases.
data/%_test_001.h5: | $(INSTALLED)
	$(BIN)/python -m data_gen $* --split test --shards 10 --shard 1 --resume

$(PROBLEMS:%=data-%): data-%: data/%_train.h5 data/%_validation.h5 data/%_test.h5

# How the shipped prior was trained. It stops after a number of steps, so the machine's speed does not matter.
$(PROBLEMS:%=prior-%): prior-%: data/%_train.h5 data/%_validation.h5 | $(INSTALLED)
	$(BIN)/python -m pgd.train --data data/$*_train.h5 --validation data/$*_validation.h5 --minutes 600 \
		$(addprefix --config ,$(wildcard conf/train/$*.yaml)) \
		--trainer.max_steps $(shell sed -n 's/^prior_steps: //p' conf/problems/$*.yaml) --out runs/prior/$* --resume

# A comparison needs the data of each problem that its file names.
data_of = $(foreach problem,$(filter $(PROBLEMS),$(shell grep 'problem:' $(1) | tr '[]{},' ' ')), \
	data/$(problem)_$(or $(shell sed -n 's/^split: //p' $(1)),test).h5)

$(filter-out compare-paper-gpu,$(COMPARISONS:%=compare-%)): compare-%: $$(call data_of,conf/compare/$$*.yaml) | $(INSTALLED)
	PYTHONPATH=examples $(BIN)/python -m pgd.compare --config conf/compare/$*.yaml --out runs/compare/$*

compare-accuracy: data/rd2_test_001.h5 data/rd3_test_001.h5

runs/converted/%/prior.safetensors: | $(INSTALLED)
	$(BIN)/python -m pgd.convert pretrained-models/pretrained-$(patsubst ns,ns-nonbounded,$*).pkl --problem $*

compare-paper-gpu: $(patsubst %,runs/converted/%/prior.safetensors,darcy poisson helmholtz ns ns-bounded) \
		data/rd2_test.h5 data/rd3_test.h5
	$(BIN)/python -m pgd.compare --config conf/compare/paper-gpu.yaml

$(BENCHMARKS:%=benchmark-%): benchmark-%: | $(INSTALLED)
	$(BIN)/python -m benchmarks.$*

benchmark-exact: data/darcy_test.h5 data/poisson_test.h5 data/helmholtz_test.h5
benchmark-trials: $(patsubst %,data/%_validation.h5,$(filter-out kolmogorov,$(PROBLEMS)))
benchmark-turbulence: data/kolmogorov_test.h5
benchmark-particles: data/darcy_test.h5
benchmark-placement: data/darcy_test.h5 data/poisson_test.h5
benchmark-sampling: .venv/azula

# azula's samplers need only torch and einops; its other requirements would replace the pinned torch.
.venv/azula: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --no-deps --constraint constraints.txt azula einops
	touch $@

results: install
	$(BIN)/python -m benchmarks.results
	$(BIN)/python -m benchmarks.pictures
