"""A result as HTML, for the report and for notebooks."""

import re
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup, escape

from ..analyses.section import Bars, Section, Text, TextTable, analyses
from ..results.formats import duration, printable
from ..results.result import Result
from . import summary


def notebook_view(result: Result) -> str:
    """Without scripts, so that it also shows in a notebook that is not trusted."""
    blocks = [block for section in sections(result) for block in section.each_block()]
    return render("notebook.html", result, blocks=blocks)


def sections(result: Result) -> list[Section]:
    facts = result._shown()
    return list(filter(None, (analysis.section(facts, result.data) for analysis in analyses())))


def render(template: str, result: Result, **more: Any) -> str:
    facts, page = result._shown(), _environment().get_template(template)
    return page.render(facts=facts, title=summary.title(facts), rows=summary.rows(facts), **more)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_as_text,
    )
    environment.filters |= {"duration": duration, "unbroken": _unbroken}
    environment.globals |= {
        "isinstance": isinstance,
        "Bars": Bars,
        "TextTable": TextTable,
        "Text": Text,
    }
    return environment


def _unbroken(words: str) -> Markup:
    """A browser would end a line after the minus of 3.5e-03, which leaves a different number."""
    text = str(escape(printable(words)))
    return Markup(re.sub(r"-?\d[\d.)]*e-\d+", r'<span class="mlsis-number">\g<0></span>', text))


def _as_text(value: Any) -> Any:
    is_text = isinstance(value, str) and not isinstance(value, Markup)
    return printable(value) if is_text else value
