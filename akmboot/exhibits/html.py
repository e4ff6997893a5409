"""Tables and pages as HTML, from the templates. Jinja escapes all text."""

from functools import cache
from typing import TYPE_CHECKING, Any

from akmboot.exhibits.pages import runs_of
from akmboot.results.layout import Number, Table, typeset

if TYPE_CHECKING:
    from jinja2 import Environment


@cache
def _templates() -> "Environment":
    import jinja2  # Only the report and a notebook need it.

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("akmboot.exhibits"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["typeset"] = lambda cell: typeset(cell) if isinstance(cell, Number) else cell
    templates.filters["spans"] = lambda table: runs_of(table.spans, range(len(table.heads)))
    return templates


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)


def as_html(table: Table) -> str:
    return render("table.html", table=table)
