"""Sentences for the notes of any table of estimates."""

from collections.abc import Iterable, Iterator, Sequence

from akmboot.results.cases import Case, shared_decomposition
from akmboot.results.layout import Number, Panel
from akmboot.results.wording import name_bias

REMAINDER_NOTE = (
    "A group's residual is what the effects leave of its variance. It includes twice their covariance with the errors, "
    "which need not be zero within a group."
)
TOTAL_NOTE = "Standard errors of slopes also allow for sampling, by a cluster-robust sandwich."


def method_notes(cases: Sequence[Case], panels: Iterable[Panel], *, has_plugin: bool = True) -> Iterator[str]:
    """Yields what a reader needs to know of the correction, and of the marks that these panels have."""
    rows = [row for panel in panels for line in panel.lines for row in line.rows]
    numbers = {
        cell[:2].strip() if cell[0] in "<>" else cell[0] for row in rows for cell in row if isinstance(cell, Number)
    }
    bias = name_bias("firm" in shared_decomposition(cases).effects)
    if has_plugin:
        yield "Plug-in estimates are moments of the least-squares effects."
    yield f"Corrected estimates remove the {bias}, following Azkarate-Askasua and Zerecero (2024)."
    if "(" in numbers:
        yield "Standard errors, in parentheses, follow Kline, Saggio and Sølvsten (2020)."
        if any(model.found.weakly_identified for case in cases for model in case.models):
            yield "Few movers link some firms to the rest, so the estimates may not be normally distributed."
    if "[" in numbers:
        yield "p-values are in brackets."
    if numbers & {"<=", ">=", "~"}:
        yield "What the errors of a stayer share cannot be told from the worker effect."
        yield "≤ and ≥ mark the bounds that follow." * bool(numbers & {"<=", ">="})
        yield "≈ marks a bias of unknown sign." * ("~" in numbers)
    yield from disclosure_notes(cases)


def disclosure_notes(cases: Sequence[Case], lines: str = "") -> Iterator[str]:
    """`lines` says what a table's lines are, if the rules can take some of them."""
    rules = [case.run.config.disclosure for case in cases]
    if any(own.round_counts or own.significant_digits for own in rules):
        yield "Numbers are rounded for disclosure control."
    if (lines := lines or "Groups" * bool(cases[0].group)) and any(own.suppresses for own in rules):
        yield f"{lines} that the disclosure rules suppress are left out."
