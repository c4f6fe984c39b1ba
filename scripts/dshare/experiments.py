"""The lines of each figure and table."""

from typing import NamedTuple

from jaxcpi.defenses.registry import DEFENSES
from scripts.dshare.protocol import Line


class Experiment(NamedTuple):
    scenario: str
    lines: tuple[Line, ...]
    way: str = "paper"
    """``timed`` also counts seconds, ``informed`` adds attackers who know the defense, and ``strict`` is an audit."""


def _dshare(name: str, **settings: object) -> Line:
    return Line(name, "dshare", None, tuple(settings.items()))


def _full(name: str, **settings: object) -> Line:
    return _dshare(name, **settings)._replace(full=True)


_FULL = _full("dshare full")
# The default of 10 steps a round leaves this baseline short of where it is going.
_SETTINGS = {"adversarial": (("defender_steps", 100),)}
# The outer two of the paper's four strengths.
_FIGURE = (
    *(
        Line(name if strength is None else f"{name} {strength:g}", name, strength, _SETTINGS.get(name, ()))
        for name in ("none", "dshare", "adversarial", "unlearn", "noisy-label", "dp-sgd", "resample")
        for strength in DEFENSES[name].strengths(quick=True) or (None,)
    ),
    _FULL,
)
_ADVERSARIAL = ("adversarial", "adversarial-plus")
# The full race's steps on the task alone. The paper has no such control.
_NO_ATTACKER = Line("no attacker", "adversarial", 0.0, (("shadows", 16),), full=True)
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
        "default",
        (_full("dshare"), Line("unlearn", "unlearn"), *(Line(name, name, full=True) for name in _ADVERSARIAL)),
        "timed",
    ),
    "table-2": Experiment(
        "default",
        (_full("dshare"), _full("Ours-R", responsive=False), _full("Ours-A", approximate=False), _NO_ATTACKER),
        "timed",
    ),
    "table-3": Experiment("default", tuple(_full(f"K {k}", references=k) for k in (50, 100, 200, 300, 400)), "timed"),
    "table-4": Experiment("default", tuple(_full(f"budget {b}", budget=b) for b in (100, 200, 500, 1000, 1500))),
    "figure-5ab": Experiment("three-classes", _FIGURE),
    "figure-5cd": Experiment("housing", _FIGURE),
    "figure-5gh": Experiment("logistic", _FIGURE),
    "informed-default": Experiment("default", _INFORMED, "informed"),
    "informed-housing": Experiment("housing", _INFORMED, "informed"),
    "races-default": Experiment("default", _RACES, "strict"),
    "races-housing": Experiment("housing", _RACES, "strict"),
}
