"""The lines of each figure and table."""

from typing import NamedTuple

from jaxcpi.defenses.table import DEFENSES
from scripts.dshare.protocol import Line


class Experiment(NamedTuple):
    scenario: str
    lines: tuple[Line, ...]
    way: str = "paper"
    """``timed`` also counts seconds, ``informed`` adds attackers who know the defense, and ``strict`` is an audit."""


def _dshare(name: str, **settings: object) -> Line:
    return Line(name, "dshare", None, tuple(settings.items()))


_FULL = Line("dshare full", "dshare", full=True)
# The outer two of the paper's four strengths.
_FIGURE = (
    *(
        Line(name if strength is None else f"{name} {strength:g}", name, strength)
        for name in ("none", "dshare", "adversarial", "unlearn", "noisy-label", "dp-sgd", "resample")
        for strength in DEFENSES[name].strengths(quick=True) or (None,)
    ),
    _FULL,
)
_INFORMED = (Line("none", "none"), _dshare("dshare"), _FULL)

_RACES = (
    Line("none", "none"),
    _dshare("paper"),
    _dshare("race alone", form="fleet", balance=0),
    _dshare("fleet", form="fleet"),
    _dshare("fleet, no spare rows", form="fleet", spare_rows=False),
    Line("equalize", "equalize"),
)

# Figure 5(e, f), the static attacks, is the column static_success of figure-4.
EXPERIMENTS = {
    "figure-4": Experiment("default", _FIGURE),
    "table-1": Experiment(
        "default", tuple(Line(name, name) for name in ("dshare", "unlearn", "adversarial", "adversarial-plus")), "timed"
    ),
    "table-2": Experiment(
        "default",
        (_dshare("dshare"), _dshare("Ours-R", responsive=False), _dshare("Ours-A", approximate=False)),
        "timed",
    ),
    "table-3": Experiment("default", tuple(_dshare(f"K {k}", references=k) for k in (50, 100, 200, 300, 400)), "timed"),
    "table-4": Experiment("default", tuple(_dshare(f"budget {b}", budget=b) for b in (100, 200, 500, 1000, 1500))),
    "figure-5ab": Experiment("three-classes", _FIGURE),
    "figure-5cd": Experiment("housing", _FIGURE),
    "figure-5gh": Experiment("logistic", _FIGURE),
    "informed-default": Experiment("default", _INFORMED, "informed"),
    "informed-housing": Experiment("housing", _INFORMED, "informed"),
    "races-default": Experiment("default", _RACES, "strict"),
    "races-housing": Experiment("housing", _RACES, "strict"),
}
