"""Matplotlib figures as inline SVG, in the page's style. Neither pyplot nor the user's settings are touched."""

import io
import re
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from markupsafe import Markup

from jaxcpi.report.text import printable
from jaxcpi.threads import in_background

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, MUTED, RULE = "#1b2430", "#566170", "#d5dae1"
UNDEFENDED, DEFENDED, UNAWARE = "#c2491d", "#1a66b3", "#7b8594"
SERIES = (DEFENDED, UNDEFENDED, "#12805c", "#8a4fb5", "#a87400", "#0e8a9c", "#c23b7c", UNAWARE)

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # A column may be named $x$.
    "font.size": 9.5,
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ebef",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
}


def preload() -> None:
    """Import Matplotlib while the models train. With its list of fonts, that can take a second."""
    in_background(lambda: import_module("matplotlib.figure"))


def plot(draw: Callable[["Axes"], Any], description: str, size: tuple[float, float] = (3.8, 3.0)) -> Markup:
    """Let ``draw`` fill one pair of axes.

    Args:
        draw: Called with the axes. Users' text must pass through ``printable`` first.
        description: What a screen reader says in the picture's place.
        size: In inches. Text stays legible on a phone up to a width of about 4.5.
    """
    import matplotlib.style
    from matplotlib.figure import Figure

    file = io.StringIO()
    with matplotlib.style.context(["default", _STYLE | {"svg.hashsalt": "jaxcpi"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # The browser draws the text, in its own fonts.
        figure = Figure(figsize=size, layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(
            file, format="svg", transparent=True, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    # Matplotlib's own root and style sheet would name addresses, and restyle the rest of the page.
    body = file.getvalue().partition("</defs>")[2]
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r"\n\s*", " ", body)
    root = Markup('<svg class="plot" role="img" aria-label="{}" viewBox="0 0 {:g} {:g}">')
    return root.format(printable(description), 72 * size[0], 72 * size[1]) + Markup(body)
