# `make` rebuilds table.tex, and runs only the specifications whose config or panel has changed.
# Within such a run, the checkpoints spare the stages that the change does not reach.
AKMBOOT ?= akmboot
PANEL := ../sample_data/panel.csv
SPECIFICATIONS := match observation

.DELETE_ON_ERROR:

table.tex: $(SPECIFICATIONS:%=results/%/run.json)
	$(AKMBOOT) compare $(^D) --format latex > $@

# run.json is written last, so it stands for its whole folder.
results/%/run.json: %.yaml $(PANEL)
	$(AKMBOOT) run $< --set output.dir=$(@D)
