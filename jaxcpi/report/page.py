"""Rendering a template as one self-contained page. All text is escaped, and the page may load and run nothing."""

import html
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from jaxcpi.report.text import percent, printable


def render(template: str, **values: Any) -> str:
    """Fill in a file of ``templates``, which extends ``base.html``."""
    return _environment().get_template(template).render(values)


def in_notebook(page: str) -> str:
    """The page in a frame, so that its styles and the notebook's do not meet."""
    style = "width:100%;height:46rem;border:1px solid #d5dae1;border-radius:8px;resize:vertical;background:#fff"
    return f'<iframe title="jaxcpi report" sandbox style="{style}" srcdoc="{html.escape(page)}"></iframe>'


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("jaxcpi.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"percent": percent, "share": "{:.1%}".format, "thousands": "{:,}".format}
    environment.filters |= {"fixed": _fixed, "prose": _prose}
    return environment


def _visible(value: Any) -> Any:
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _fixed(number: float | None, digits: int = 2) -> str:
    return "–" if number is None else f"{number:z.{digits}f}"


def _prose(text: str) -> Markup:
    """A sentence whose `commands` are set as code."""
    parts = printable(text).split("`")
    if len(parts) % 2 == 0:
        return escape("`".join(parts))
    return Markup("").join(Markup("<code>{}</code>").format(p) if i % 2 else p for i, p in enumerate(parts))
