# The papers' simulations. `make -j N` runs N targets at once; the pages in docs/explanation have the results.
# A target that was interrupted goes on from its checkpoints.
PYTHON ?= ../.venv/bin/python
THREADS ?= 1
TARGETS := az2024-table1 \
  az2022-table1 az2022-table2 az2022-table3 az2022-table4 az2022-figure2 \
  az2022-table-oa1 az2022-table-oa4 az2022-table-oa5 az2022-table-oa6 \
  andrews-table1 andrews-table2 andrews-figure1 andrews-ring \
  kss-figure2-1 kss-figure2-2 \
  inference-coverage inference-relations inference-clusters inference-seeds \
  inference-effects inference-split-sample inference-bottleneck inference-equality inference-groups \
  inference-further inference-one-way inference-designs inference-unlike inference-own-effects \
  inference-gradients \
  defaults-stayers defaults-stayers-intervals defaults-two-periods defaults-two-outcomes defaults-occupations \
  defaults-firm-years defaults-controls defaults-unequal-groups defaults-placebos defaults-bottleneck \
  defaults-top-coding defaults-top-coding-intervals \
  defaults-means defaults-second-stages defaults-random-effects \
  checks-simulation checks-wage-growth

.PHONY: replicate replicate-quick manual $(TARGETS)

replicate: $(TARGETS)

$(TARGETS): %: results/%/table.md

results/%/table.md: $(wildcard *.py designs/*.yaml)
	$(PYTHON) replicate.py --threads $(THREADS) $*

# These take their replications from the checkpoints of another target.
results/az2022-table-oa1/table.md: | results/az2022-table2/table.md
results/az2022-table-oa4/table.md: | results/az2024-table1/table.md
results/az2022-table-oa5/table.md: | results/az2022-table3/table.md
results/inference-equality/table.md: | results/inference-coverage/table.md

replicate-quick:
	rm -rf results-quick
	$(PYTHON) replicate.py --threads $(THREADS) --quick --results results-quick $(TARGETS)

manual: replicate
	$(PYTHON) replicate.py --manual $(TARGETS)
