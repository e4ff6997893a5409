"""The config's labels, set against the data's columns and values."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from akmboot.columns.encode import label_of
from akmboot.errors import suggest
from akmboot.panel.panel import Panel, Panels
from akmboot.read.wanted import Columns
from akmboot.runtime.messages import Messages
from akmboot.spec.config import Config
from akmboot.spec.labels import FROM_SAMPLE
from akmboot.spec.plan import Plan


def _meanings(written: str) -> list[Any]:
    """Returns the values that a code in the config can stand for. As keys, 1, 1.0 and true are the same."""
    found: list[Any] = [written]
    with suppress(ValueError):
        number = float({"true": "1", "false": "0"}.get(written.lower(), written))
        found += [number] if number.is_integer() or abs(number) > 1e30 else [number, float(np.float32(number))]
    return found


def doubt_label_names(plan: Plan, columns: Columns, messages: Messages) -> None:
    """Warns of each label for something that the run does not have."""
    config = plan.config
    labels, of_data = config.labels, [*columns.source, *columns.derive, *config.data.spell_columns, *FROM_SAMPLE]
    known = {
        "columns": of_data,
        "values": sorted(columns.labels | columns.computed),
        "effects": list(plan.all_tables.decomposition.effects),
        "groups": list(config.groups),
        "models": list(config.models),
        "variables": [*config.variables, *of_data],
        "relations": list(config.relations),
    }
    for key, names in known.items():
        for name in (name for name in getattr(labels, key) if name not in names):
            why = "no group, level or condition has such a column" if key == "values" else "the run uses no such name"
            messages.warn(f"labels.{key}.{name} is ignored, because {why}. {suggest(name, names, '')}".strip())


def with_value_labels(panels: Panels, config: Config, messages: Messages) -> Panels:
    """Returns the panels with the config's value labels over the files'. Formulas have seen the files' alone."""
    every = [*panels.of_model.values(), *filter(None, [panels.prepared])]
    merged = dict(every[0].origin.value_labels)
    for name, given in config.labels.values.items():
        if frame := next((own.frame for own in every if name in own.frame.parts), None):
            values = frame.distinct(name).drop_nulls().to_list()
            code_of = {meaning: code for code in given for meaning in _meanings(code)}
            keys = {own: (merged.get(name, {}).get(own), label_of(own), own) for own in values}
            found = {own: code_of[key] for own in values for key in keys[own] if key in code_of}
            merged[name] = merged.get(name, {}) | {own: given[code] for own, code in found.items()}
            if (unused := set(given) - set(found.values())) and any(own not in merged[name] for own in values):
                messages.warn(
                    f"labels.values.{name} has a label for {min(unused)}, which is not in the data, and none for "
                    "some value that is. Check how the column is coded."
                )

    def labelled(panel: Panel) -> Panel:
        return replace(panel, origin=replace(panel.origin, value_labels=merged))

    of_model = {name: labelled(own) for name, own in panels.of_model.items()}
    return Panels(of_model, panels.prepared and labelled(panels.prepared))
