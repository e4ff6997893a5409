"""The settings of a table's columns in a reader's words: rows for those that differ, and sentences for the others."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

from akmboot.exhibits.compare import Column
from akmboot.exhibits.methods import control_terms, describe_sample
from akmboot.results.wording import (
    cluster_title,
    decomposition_in,
    labels_in,
    relation_terms,
    stayers_rule,
)
from akmboot.spec.design import Controls, Design
from akmboot.spec.estimators import estimator_named
from akmboot.spec.labels import Labels, capital
from akmboot.spec.values import section

_SELECTIONS = {"connected": "connected set", "two_workers": "leave-two-out"}


_OF_RELATIONS = {
    "where": ("Rows of the relation", "all"),
    "weight": ("Weights in the relation", "as in the fit"),
    "per": ("One observation for each", "row"),
}
_NOTED = {
    "Outcome": ("The outcome is {}.", ""),
    "Controls": ("Controls: {}.", "none"),
    "Controls' noise corrected": ("The correction allows for the noise in their coefficients: {}.", "no"),
    "Normalization": ("Where the data cannot tell them from the effects, the normalization is '{}'.", "not needed"),
    "Weights": ("Observations are weighted by {}.", "none"),
    "Rows": ("Rows are kept where {}.", "all"),
    "Main job by": ("A worker's main job is chosen by {}.", "none"),
    "Workers dropped if": ("Workers are dropped if {} in any row.", "none"),
    "Firms pooled": ("Firms pooled into one: {}.", "none"),
    "Stayers": ("Stayers are {}.", "kept"),
    "Outcome's centring": ("The outcome's centring is '{}'.", "mean"),
    **{title: (f"{title}: {{}}.", usual) for title, usual in _OF_RELATIONS.values()},
}
"""The sentence in the notes for a setting that all columns share, and the value at which it needs none."""

Settings = dict[str, str]


def _one_line(formula: str | None) -> str:
    return " ".join((formula or "").split())


def _model_settings(info: Mapping[str, Any], shared: Labels) -> Settings:
    """Returns in a reader's words all that can make one column differ from another, from its part of run.json.

    The titles take the `shared` labels, so that two columns' values for one thing meet under one title.
    """
    config, labels, diagnostics = info["config"], labels_in(info), info["diagnostics"]
    data, controls, sample, errors = (config[name] for name in ("data", "controls", "sample", "errors"))
    terms, selection = (
        control_terms(Design.of({}, section(Controls)(controls, "controls")), labels),
        sample["selection"],
    )
    is_drawn = controls["treatment"] == "joint" or diagnostics.get("controls_drawn")
    leverages, spells = diagnostics["errors"]["leverages"] or {}, data.get("spells") or {}
    effects = {"worker": data["worker"], "firm": data["firm"], **data.get("effects", {})}
    return {
        "Outcome": labels.column(data["outcome"]),
        "Data": ", ".join(PureWindowsPath(path).name for path in data["path"] or ()),
        "Spells": ", ".join(f"{key} {_one_line(value)}" for key, value in spells.items() if value),
        **{f"Definition of {shared.column(name)}": _one_line(formula) for name, formula in data["derive"].items()},
        "Rows": "; ".join(filter(None, map(_one_line, (data["where"], info.get("where"))))) or "all",
        "Main job by": labels.column(data["main_job"] or "none"),
        "Workers dropped if": _one_line(data["drop_workers_where"]) or "none",
        **{
            f"{capital(label)} effects by": labels.joined(effects.get(name, ())) or "none"
            for name, label in shared.effects.items()
        },
        "Weights": labels.column(data["weight"] or "none"),
        "Controls": "; ".join(terms) or "none",
        "Controls' noise corrected": "yes" if terms and is_drawn else "no",
        "Normalization": (diagnostics.get("normalization") or {}).get("rule", "not needed").replace("_", " "),
        "Sample": _SELECTIONS.get(selection, f"leave-{selection}-out"),
        "Stayers": "kept" if sample["stayers"] == "keep" else "dropped",
        "Firms pooled": f"under {sample['pool_firms_below']:,} movers" if sample["pool_firms_below"] else "none",
        "Estimator": estimator_named(errors["estimator"]).title,
        "Clustered by": cluster_title(info, labels) or "none",
        "Outcome's centring": errors["center"],
        "Stayers' errors": stayers_rule(info).replace("like_movers", "like movers'"),
        "Bootstrap draws": f"{diagnostics['draws']:,}" if diagnostics["draws"] else "exact",
        # These mean nothing for some columns, which then differ from no other.
        **({"Leverage draws": f"{leverages['draws']:,}"} if leverages.get("draws") else {}),
        **({"Seed": str(config["correction"]["seed"])} if diagnostics["draws"] else {}),
        **({"Errors' variances": config["inference"]["variances"].replace("_", " ")} if config["inference"] else {}),
    }


def _relation_settings(info: Mapping[str, Any], relation: str, shared: Labels) -> Settings:
    terms = relation_terms(info["config"], relation, labels_in(info))
    keys = {title: terms.pop(key, usual) for key, (title, usual) in _OF_RELATIONS.items()}
    names = (key.removeprefix("variable ") for key in terms)
    return (
        dict(zip((f"Variable {shared.variables.get(name, name)}" for name in names), terms.values(), strict=True))
        | keys
    )


def settings_of(columns: Sequence[Column], relation: str | None) -> list[Settings]:
    """Returns each column's settings. Where a relation's models differ in one, it has the value of each."""
    every, found = [labels_in(column.info) for column in reversed(columns)], []
    of_all = decomposition_in(info for column in columns for info in column.infos.values())
    shared = Labels(
        effects={name: of_all.shown(name) for name in of_all.effects},
        columns={name: label for own in every for name, label in own.columns.items()},
        variables={name: label for own in every for name, label in own.variables.items()},
    )
    for column in columns:
        by_model = {model: _model_settings(info, shared) for model, info in column.infos.items()}
        own = next(iter(by_model.values())) | {
            title: " and ".join(f"{value} ({model})" for model, value in zip(by_model, values, strict=True) if value)
            for title, values in differing_settings(list(by_model.values())).items()
        }
        found.append(own | (_relation_settings(column.info, relation, shared) if relation else {}))
    return found


def differing_settings(settings: Sequence[Settings]) -> dict[str, list[str]]:
    """Returns each column's value of the settings in which any two differ."""
    names = dict.fromkeys(name for own in settings for name in own)
    differing = (name for name in names if len({own[name] for own in settings if name in own}) > 1)
    return {name: [own.get(name, "") for own in settings] for name in differing}


def describe_common(common: Settings, infos: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Yields a sentence for each setting that all columns share, unless it is the usual one."""
    for title, (sentence, usual) in _NOTED.items():
        if common.get(title, usual) != usual:
            yield sentence.format(common[title]).replace(": yes.", ".")
    for place, title in enumerate(title for title in common if title.endswith(" effects by")):
        if place > 1 or " x " in common[title] or common[title].endswith(")"):
            yield f"{title.removesuffix(' by')} are by {common[title]}."
    if "Sample" in common:
        samples = {describe_sample(info["config"]) for info in infos}
        yield f"The sample is {common['Sample'] if len(samples) > 1 else samples.pop()}."
    yield from (f"{title} is {value}." for title, value in common.items() if title.startswith("Variable "))
