"""Which columns a config uses, what for, and where they are in a header."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from akmboot.errors import ConfigError, DataError, suggest
from akmboot.formulas.comparisons import TEXT_IN_QUOTES
from akmboot.formulas.formula import Formula
from akmboot.spec.clusters import CLUSTER_KEYWORDS
from akmboot.spec.groups import Key, Split
from akmboot.spec.labels import FROM_SAMPLE
from akmboot.spec.model import Model
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject
from akmboot.spec.top_coding import IS_CENSORED
from akmboot.spec.variables import RowFormula, Uses

JOIN_KEY = "data.join.by"
_FACTOR_NOTATION = (
    "For i.educ#i.year, write categorical: [[educ, year]]; for i.educ#c.age##c.age, "
    "polynomial: [{column: age, degree: 2, by: [educ]}]."
)


def folded(name: str) -> str:
    """A name without its case and its stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def renamed(header: Sequence[str], rename: Mapping[str, str]) -> list[str]:
    """Returns a file's names as the config knows them. Case and stray spaces count only if both spellings are there."""
    loosely = {folded(old): new for old, new in rename.items() if old not in header}
    return [rename.get(name, loosely.get(folded(name), name)) for name in header]


def _with_origins(names: Iterable[str], derive: dict[str, Formula]) -> frozenset[str]:
    found = set(names)
    for name, formula in reversed(derive.items()):
        if name in found:
            found.update(formula.columns)
    return frozenset(found)


def _hint_for(name: str, key: str, known: Sequence[str], variables: Sequence[str]) -> str:
    """Returns what to write in place of a name that was probably never meant as a column's, or nothing."""
    is_factor = re.search(r"^[ic]b?\d*\.|[#*:^]", name)
    if (key.endswith("controls") or key.startswith("inference.")) and is_factor:
        return _FACTOR_NOTATION
    if key.endswith("errors.cluster") and name in CLUSTER_KEYWORDS:
        return f"A list holds the data's own columns, such as [worker_id, occupation]. '{name}' can only stand alone."
    if key == JOIN_KEY and name in known:
        return "A join comes before data.derive, so its keys must be in the files or be made by data.spells."
    if key.startswith("groups.") and name in FROM_SAMPLE:
        return f"For the one that akmboot finds, write {{from_sample: {name}}}."
    if key.startswith("relations.") and name in variables:
        return "Only the data's columns can be used here, and no effects or variables."
    if key.startswith("variables.") and re.match(r"ib?\d*\.", name):
        return "A column enters linearly. For levels, make a dummy for each in data.derive, such as educ == 2."
    if len(words := name.replace(",", " ").split()) > 1 and set(words) <= set(known):
        return f"Write a list in brackets, with commas: [{', '.join(words)}]."
    if re.fullmatch(r"\w+\(.*\)|\w+ *[*/+] *\w+", name):
        return "For a formula, give it a name in data.derive, and use that name here."
    return ""


def _of_keys(keys: Iterable[Key], *, cut: bool) -> list[str]:
    splits = (Split(column=key) if isinstance(key, str) else key for key in keys)
    return [split.column for split in splits if split.column and split.is_cut == cut]


def needed_later(subject: Subject) -> list[str]:
    """Returns the input's columns that the stages after reading use for a subject."""
    model = subject.model
    names = list(model.design.control_columns)
    for keys in subject.tables.groups.values():
        names += *_of_keys(keys, cut=False), *_of_keys(keys, cut=True)
    names += (
        name for gradient in subject.gradients.values() for name in (*gradient.columns, *gradient.controls.categorical)
    )
    names += (name for uses in subject.uses.values() for name in (*uses.labels, *uses.numbers))
    if model.top_coding and subject.name:
        names += model.top_coding.columns(model.period)
    if subject.needs_effects:
        names += model.design.identifier_columns
    follows_moves = subject.checks and subject.checks.event_study
    if model.period and (
        subject.needs_effects or subject.classes or follows_moves or (subject.name and model.follows_lags)
    ):
        names.append(model.period)
    return sorted(set(names))


def _row_formulas(used: dict[str, Uses]) -> dict[RowFormula, Formula]:
    def name(key: str, formula: RowFormula) -> str:
        condition = "zero_where" if key.startswith("gaps.") else "where"
        return f"{key}.at.{formula.replaces}" if formula.replaces else f"{key}.{condition}"

    return {each: Formula.parse(name(key, each), each.source) for key, uses in used.items() for each in uses.formulas}


def _roles(model: Model, prefix: str) -> tuple[dict[str, Sequence[str]], dict[str, Sequence[str]]]:
    """Returns the columns that one model tells apart, and those that it computes with, by their keys."""
    design, of_data = model.design, prefix or "data."
    labels: dict[str, Sequence[str]] = {
        f"{of_data}worker": model.worker,
        f"{of_data}firm": model.firm,
        **{f"{of_data}effects.{name}": names for name, names in design.further.items()},
        f"{prefix}controls": design.label_columns,
        f"{prefix}errors.cluster": model.cluster_columns,
    }
    numbers: dict[str, Sequence[str]] = {
        f"{of_data}outcome": [model.outcome],
        f"{prefix}controls": design.number_columns,
        f"{of_data}weight": [model.weight] if model.weight else [],
    }
    return labels, numbers


def _all_uses(plan: Plan) -> dict[str, Uses]:
    """Returns what any subject's variables, relations and gaps need, by their keys."""
    used: dict[str, Uses] = {}
    for subject in plan.subjects:
        for key, uses in subject.uses.items():
            earlier = used.get(key, Uses())
            used[key] = Uses(
                earlier.labels + uses.labels, earlier.numbers + uses.numbers, earlier.formulas + uses.formulas
            )
    return used


def _from_outcome(
    models: Sequence[Model], used: dict[str, Uses], by_row: dict[RowFormula, Formula], derive: dict[str, Formula]
) -> dict[str, str]:
    """Returns, by the key of a variable or a relation, a column of it that has a source in common with the outcome."""
    design, found = set[str](), {}
    for model in models:
        design |= {
            *model.design.identifier_columns,
            *model.design.control_columns,
            model.period or "",
            model.weight or "",
        }
    sources = _with_origins((model.outcome for model in models), derive) - design
    for key, uses in used.items():
        for name in (*uses.labels, *uses.numbers, *(name for each in uses.formulas for name in by_row[each].columns)):
            if name not in design and sources & _with_origins([name], derive):
                found[key] = name
    return found


@dataclass(frozen=True)
class Columns:
    spells: dict[str, Formula]
    """The formulas of `data.spells`, by their keys."""
    derive: dict[str, Formula]
    where: Formula | None
    drop_workers_where: Formula | None
    top_coded: Formula | None
    model_where: dict[str, Formula]
    by_row: dict[RowFormula, Formula]
    """The relations' conditions, and the values that rows look up with."""
    from_outcome: dict[str, str]
    """For each variable or relation that has one, a column that the outcome's errors may be in."""
    identifiers: frozenset[str]
    """With the columns that they are derived from."""
    written_back: frozenset[str]
    """The columns on which the effects are merged into the input, if the run gives any."""
    labels: frozenset[str]
    """Columns whose values are told apart, not computed with: identifiers, levels, clusters and groups."""
    numbers: frozenset[str]
    computed: frozenset[str]
    """The numbers, and whatever a formula uses."""
    confidential: frozenset[str]
    """Identifiers and wages, with what is derived from them: no message shows their values."""
    source: dict[str, str]
    """The columns to read, each with a config key that asks for it."""
    later: list[str]
    """Those that the stages after this one use."""
    variables: list[str]
    """Names that a user may take for columns."""

    @classmethod
    def of(cls, plan: Plan) -> "Columns":
        config, data = plan.config, plan.config.data
        derive = {name: Formula.parse(f"data.derive.{name}", source) for name, source in data.derive.items()}
        where, drop = (
            None if source is None else Formula.parse(f"data.{key}", source)
            for key, source in (("where", data.where), ("drop_workers_where", data.drop_workers_where))
        )
        top_coded = Formula.parse(IS_CENSORED, data.top_coded.where) if data.top_coded else None
        variables, fitted = _all_uses(plan), [subject.model for subject in plan.models.values()]
        models = [plan.panel, *fitted]
        by_row = _row_formulas(variables)
        model_where = {
            name: Formula.parse(f"models.{name}.where", subject.model.where)
            for name, subject in plan.models.items()
            if subject.model.where
        }
        judged = where, drop, top_coded, *model_where.values(), *by_row.values()
        conditions = {each.key: each.columns for each in judged if each}
        # A column that the config's own keys ask for is named after them, so those come last.
        roles = [_roles(subject.model, f"models.{name}.") for name, subject in plan.models.items()]
        roles.append(_roles(plan.panel, ""))
        # A column that a row looks up with is read in the same way as the column whose place it takes.
        stand_ins = [(each.replaces, f) for each, f in by_row.items() if each.replaces and f.is_column]
        labels: dict[str, Sequence[str]] = {
            **{key: uses.labels for key, uses in variables.items()},
            **{key: names for own, _ in roles for key, names in own.items()},
            "data.period": [data.period] if data.period else [],
            "data.top_coded.by": data.top_coded.by if data.top_coded else [],
            **{f"groups.{name}": _of_keys(keys, cut=False) for name, keys in config.groups.items()},
            **{f"gradients.{name}": gradient.controls.categorical for name, gradient in config.gradients.items()},
        }
        numbers: dict[str, Sequence[str]] = {
            **{key: uses.numbers for key, uses in variables.items()},
            **{key: names for _, own in roles for key, names in own.items()},
            "data.main_job": [data.main_job] if data.main_job else [],
            "data.top_coded.covariates": data.top_coded.covariates if data.top_coded else [],
            **{f"groups.{name}": _of_keys(keys, cut=True) for name, keys in config.groups.items()},
            **{f"gradients.{name}": gradient.columns for name, gradient in config.gradients.items()},
        }
        given = {key: getattr(data.spells, key, None) for key in ("start", "end", "where")}
        spells = {key: Formula.parse(f"data.spells.{key}", text) for key, text in given.items() if text}
        source, derived = {name: each.key for each in spells.values() for name in each.columns}, set(data.spell_columns)
        keys = [name for join in data.join for name in join.by if name not in derived]
        source |= dict.fromkeys(keys, JOIN_KEY)
        identifying = [name for model in models for name in model.design.identifier_columns]
        confidential = {*identifying, *_with_origins((model.outcome for model in models), derive)}
        for name, formula in derive.items():
            source |= {column: formula.key for column in formula.columns if column not in derived}
            derived.add(name)
            confidential |= {name} if confidential.intersection(formula.columns) else set()
        for key, columns in (*conditions.items(), *labels.items(), *numbers.items()):
            source |= {column: key for column in columns if column not in derived}
        confidential.update(*(model.design.label_columns for model in models if config.disclosure.suppresses))
        identifiers = _with_origins(identifying, derive)
        identifiers = identifiers.union(*(set(f.columns) - derived for name, f in stand_ins if name in identifiers))
        told_apart = identifiers.union(keys, *labels.values(), *(f.columns for _, f in stand_ins))
        computed = [*numbers.values(), *conditions.values(), *(f.columns for f in (*spells.values(), *derive.values()))]
        return cls(
            spells,
            derive,
            where,
            drop,
            top_coded,
            model_where,
            by_row,
            _from_outcome(fitted, variables, by_row, derive),
            identifiers=identifiers,
            written_back=frozenset([*identifying, *filter(None, [data.period])] if plan.first.needs_effects else []),
            labels=told_apart,
            numbers=frozenset().union(*numbers.values()),
            computed=frozenset().union(*computed),
            confidential=identifiers | confidential,
            source=source,
            later=sorted({name for subject in (plan.across, *plan.models.values()) for name in needed_later(subject)}),
            variables=[*plan.all_tables.decomposition.effects, *config.variables],
        )

    @property
    def formulas(self) -> list[Formula]:
        conditions = (
            self.where,
            self.drop_workers_where,
            self.top_coded,
            *self.model_where.values(),
            *self.by_row.values(),
        )
        return list(filter(None, (*self.spells.values(), *self.derive.values(), *conditions)))

    def is_number(self, name: str) -> bool:
        """Says whether a column is computed with, so that its spelling is no part of a value."""
        return name in self.numbers or (name in self.computed and name not in self.labels)

    def origins(self, names: Iterable[str]) -> frozenset[str]:
        """Returns these columns, with those that they are derived from."""
        return _with_origins(names, self.derive)

    def find(self, header: Sequence[str], origin: str, otherwise: str | None = None) -> dict[str, int]:
        """The place of each column to read: under its exact name, or else one that differs in case or spaces."""
        places, loose = {}, list(map(folded, header))
        for name, key in self.source.items():
            names, sought = (header, name) if name in header else (loose, folded(name))
            if sought not in names:
                keywords = CLUSTER_KEYWORDS if key.endswith("errors.cluster") else ()
                # A first line with none of the names may be data, which no message shows.
                is_header = otherwise is None or not set(loose).isdisjoint(map(folded, self.source))
                known = [*(header if is_header else ()), *self.derive, *keywords]
                hint = next((formula.hints[name] for formula in self.formulas if name in formula.hints), "")
                hint = _hint_for(name, key, known, self.variables) or hint
                nearest = "" if hint and not hint.startswith(TEXT_IN_QUOTES) else suggest(name, known, "")
                remedy = f"{hint} {nearest}".strip() or otherwise or "Check the name."
                remedy += " If the files name it differently, write by: {panel_name: other_name}." * (key == JOIN_KEY)
                raise ConfigError(f"{key} names the column '{name}', which is not in {origin}.", remedy)
            if names.count(sought) > 1:
                raise DataError(f"There are two columns named '{name}' in {origin}.", "Rename one of them.")
            places[name] = names.index(sought)
        if not places:
            raise ConfigError("The config uses no column of the data.", "Check data.derive.")
        return places
