"""Estimates side by side: a *case* is one group of one model of one run, and is a column or a row of a table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any

import polars as pl

from akmboot.columns.encode import as_written, label_of
from akmboot.results.conditions import listed
from akmboot.results.layout import Line, Number
from akmboot.results.names import unmarked
from akmboot.results.record import ModelRecord, Record
from akmboot.results.settings import (
    OF_THE_CORRECTION,
    Setting,
    model_settings,
    normalizations,
    relation_settings,
    sentences,
)
from akmboot.results.wording import SHARED_MOMENT, group_labels, key_columns
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.groups import table_name
from akmboot.spec.labels import capital
from akmboot.spec.pairs import Relation
from akmboot.spec.variables import Column, Effect

_LONGEST_CELL = 24


@dataclass(frozen=True)
class Case:
    run: Record
    models: tuple[ModelRecord, ...]
    """Those whose effects are in it. Only a relation can have several."""
    relation: Relation | None
    lines: dict[str, dict[str, Any]]
    """Its line of the table for each moment, with any other estimator's or rule's value under that one's name."""
    group: str = ""
    group_name: str = ""
    """The group in words, and as programs know it."""

    @property
    def model(self) -> ModelRecord:
        return self.models[0]

    @property
    def model_label(self) -> str:
        return "" if self.relation else capital(self.run.labels.model(self.model.name))

    @property
    def source(self) -> str:
        """The run and the model in words, as far as they need naming."""
        return ": ".join(filter(None, [self.run.label, self.model_label]))

    @property
    def label(self) -> str:
        return ": ".join(filter(None, [self.source, self.group]))

    def get(self, moment: str, column: str) -> Any:
        return self.lines.get(moment, {}).get(column)

    def count(self, column: str) -> int | None:
        return self.get(next(iter(self.lines), ""), column)  # type: ignore[no-any-return]

    def normalizations(self, *, of_workers: bool = True) -> list[str]:
        if self.relation:
            variables = (self.run.config.variables.get(name, Effect(name)) for name in self.relation.of)
            of_workers &= any(not isinstance(own, Column) and own.effects != {"firm"} for own in variables)
        return [own for model in self.models for own in normalizations(model, self.run, of_workers=of_workers)]

    def settings(self) -> dict[str, Setting]:
        """Returns them by title. Where a relation's models differ in one, it has the value of each."""
        by_model = [{own.title: own for own in model_settings(model, self.run)} for model in self.models]
        settings = {title: own for each in by_model for title, own in each.items()}
        for title, values in differing(by_model).items():
            labels = (self.run.labels.model(model.name) for model in self.models)
            pairs = list(zip(values, labels, strict=True))
            value = " and ".join(f"{own} ({label})" for own, label in pairs if own)
            is_evident = all(own.casefold() == label.casefold() for own, label in pairs)
            settings[title] = Setting(title, value, "" if is_evident else f"{title}: {value}.")
        return settings | {
            own.title: own for own in (relation_settings(self.relation, self.run) if self.relation else ())
        }


def models_in(relation: Relation, run: Record) -> tuple[ModelRecord, ...]:
    """Returns the models whose effects or controls a relation has, or else the first model."""
    variables = (run.config.variables.get(name, Effect(name)) for name in relation.of)
    names = dict.fromkeys(run.model(own.model).name for own in variables if not isinstance(own, Column))
    return tuple(map(run.model, names or [None]))


def case_of(run: Record, model: str | None, relation: str | None = None) -> Case:
    """Returns a case without estimates, for its labels and its settings."""
    if relation is None:
        return Case(run, (run.model(model),), None, {})
    declared = run.config.relations[relation]
    return Case(run, (run.model(model),) if model else models_in(declared, run), declared, {})


def _group_names(table: pl.DataFrame) -> list[str]:
    def part(name: str, value: Any) -> str:
        return (
            value if isinstance(value, str) else f"{unmarked(name)} = {'missing' if value is None else label_of(value)}"
        )

    rows = as_written(table[key_columns(table)]).iter_rows(named=True)
    return [", ".join(map(part, row, row.values())) for row in rows]


def _add_alternatives(case: Case) -> None:
    """Adds to the whole sample's lines the other estimators' values, and those under the other rules for stayers."""
    for line in case.run.by_model("comparisons").get(case.model.name, pl.DataFrame()).iter_rows(named=True):
        case.lines[line["moment"]][line["estimator"]] = line["estimate"]
    for line in case.run.by_model("stayers").get(case.model.name, pl.DataFrame()).iter_rows(named=True):
        moment = line.pop("moment")
        line.pop("independent" if moment == SHARED_MOMENT else case.model.stayers_rule, None)
        case.lines.setdefault(moment, {}).update(line)


def cases_of(run: Record, relation: str | None = None, grouping: str | None = None) -> list[Case]:
    """Returns a case for each model and group of a table of moments. A relation is of all models together."""
    cases = []
    for model, table in run.by_model(table_name(relation, grouping)).items():
        empty, size = case_of(run, model, relation), table["moment"].n_unique()
        firsts, lines = table.gather_every(size), table.to_dicts()
        labels = group_labels(firsts, run.config.groups[grouping], run.labels) if grouping else [""]
        for place, names in enumerate(zip(labels, _group_names(firsts) if grouping else [""], strict=True)):
            own = {line["moment"]: line for line in lines[place * size : (place + 1) * size]}
            cases.append(Case(run, empty.models, empty.relation, own, *names))
        if not (relation or grouping):
            _add_alternatives(cases[-1])
    return cases


def shared_decomposition(cases: Iterable[Case], *, with_labels: bool = True) -> Decomposition:
    """Returns the moments of the effects that any of these cases has, with the labels on which all agree."""
    words: dict[str, set[str]] = {}
    for case in cases:
        for name in (name for model in case.models for name in model.effects):
            words.setdefault(name, set()).add(case.run.labels.effect(name))
    agreed = {name: min(own) for name, own in words.items() if len(own) == 1 and with_labels}
    return Decomposition(sorted(words, key=lambda name: name not in EFFECT_NAMES), agreed)


def differing(settings: Sequence[dict[str, Setting]]) -> dict[str, list[str]]:
    """Returns each one's value of the settings in which any two differ."""
    found = {}
    examples = {title: (place, own) for each in settings for place, (title, own) in enumerate(each.items())}
    for title, (_, example) in sorted(examples.items(), key=lambda item: item[1][0]):
        values = [each[title].value if title in each else example.otherwise for each in settings]
        if len({value for value in values if value is not None}) > 1:
            found[title] = [value or "" for value in values]
    return found


def _once_for_each_model(cases: Sequence[Case], find: Callable[[Case], Any]) -> list[Any]:
    """Returns find(case) for each case. The groups of a model share its settings."""
    keys = [(id(case.run), id(case.relation), *map(id, case.models)) for case in cases]
    found = {key: find(case) for key, case in dict(zip(keys, cases, strict=True)).items()}
    return [found[key] for key in keys]


class SharedSettings:
    """Splits the settings of a table's cases into those that differ, and the notes on all the others."""

    def __init__(self, cases: Sequence[Case]) -> None:
        self._cases, settings = cases, _once_for_each_model(cases, Case.settings)
        self.differing = differing(settings)
        self._common = {title: own for each in settings for title, own in each.items() if title not in self.differing}
        self._letters: dict[str, str] = {}

    def cell(self, value: str) -> str:
        """Returns a value as a cell. A long one, or a formula, gets a letter that the notes explain."""
        if value.replace(",", "").isdigit():
            return Number(value)
        if len(value) <= _LONGEST_CELL and not {*"&|!*/_('\""} & {*value.replace("s'", "")} and "==" not in value:
            return capital(value)
        rounds, place = divmod(len(self._letters), len(ascii_uppercase))
        return self._letters.setdefault(value, ascii_uppercase[place] * (rounds + 1))

    def lines(self) -> list[Line]:
        """Returns a line for each setting that differs, unless the heads of the columns say the same."""
        heads = [case.model_label for case in self._cases]
        shown = {title: values for title, values in self.differing.items() if list(map(capital, values)) != heads}
        return [Line(title, list(map(self.cell, values))) for title, values in shown.items()]

    def notes(self, *, of_workers: bool = True, is_corrected: bool = True) -> list[str]:
        """Returns the sentences for what all cases share, for the letters of `lines`, and for any normalization."""
        letters = [f"{letter}: {value}." for value, letter in self._letters.items()]
        shared = (own for title, own in self._common.items() if is_corrected or title not in OF_THE_CORRECTION)
        return [*sentences(shared), *letters, *self._normalizations(of_workers)]

    def notes_by_departure(self) -> list[str]:
        """Returns the notes for a table that has no `lines`: the first case's settings, and how each other differs."""
        first, *others = {case.source: case for case in self._cases}.values()
        usual = first.settings()
        said = sentences(usual.values())
        notes = ["Unless a line differs as noted below, the settings are these." * bool(self.differing), *said]
        for case in others:
            own = case.settings()
            differences = [sentence for sentence in sentences(own.values()) if sentence not in said]
            for title, (before, value) in differing([usual, own]).items():
                setting = own.get(title)
                if before and value and not (setting and setting.is_noted and setting.sentence):
                    differences += _departure(title, value, setting or usual[title], own.values())
            differences = [each for each in differences if each != f"The subsample is: {case.source.lower()}."]
            notes += [f"“{case.source}”: {' '.join(dict.fromkeys(differences))}"] * bool(differences)
        return [*notes, *self._normalizations(of_workers=True)]

    def _normalizations(self, of_workers: bool) -> Iterator[str]:
        by_case = _once_for_each_model(self._cases, lambda case: case.normalizations(of_workers=of_workers))
        for sentence in dict.fromkeys(sentence for own in by_case for sentence in own):
            has_it = {f"“{case.source}”": sentence in own for case, own in zip(self._cases, by_case, strict=True)}
            named, others = ([source for source, has in has_it.items() if has is wanted] for wanted in (True, False))
            lead = f"For {listed(named)}" if len(named) <= len(others) else f"Except for {listed(others)}"
            yield f"{lead}, {sentence[0].lower()}{sentence[1:]}" if others else sentence


def _departure(title: str, value: str, setting: Setting, settings: Iterable[Setting]) -> list[str]:
    """Returns words for a setting that differs, and that has no sentence of its own. The controls share one."""
    if setting.control:
        return [] if any(own.control for own in settings) else ["There are no controls."]
    return [] if setting.value == "none" else [f"{title}: {value}."]
