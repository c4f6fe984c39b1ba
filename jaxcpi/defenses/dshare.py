"""D-S²HARE: an arms race against a simulated attacker, in the paper's form or played on a whole fleet."""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.balance import balancing
from jaxcpi.defenses.fleet_race import racing_fleet
from jaxcpi.defenses.race import Aim
from jaxcpi.defenses.race_setup import RaceSettings, racing
from jaxcpi.defenses.simulation import simulate
from jaxcpi.errors import InputError
from jaxcpi.fleet.influence.approximate import Approximation
from jaxcpi.fleet.recipe import Defense

_OWN_SETTINGS = {
    "paper": (
        *("responsive", "approximate", "references", "budget", "perturbation"),
        *("tolerance", "attacker_steps", "kernel_width", "queries"),
    ),
    "fleet": ("balance", "spare_rows"),
}


@dataclass(frozen=True, kw_only=True)
class Settings(RaceSettings):
    form: str = "paper"
    trade_off: float = 0.3
    """λ, the weight of the task's loss in Eq. 6."""
    responsive: bool = True
    """False is the paper's Ours-R: the attacker never refits."""
    approximate: bool = True
    """False is the paper's Ours-A: every shadow is trained."""
    references: int = 100
    """The paper's K."""
    budget: int = 1000
    """The paper's δ."""
    perturbation: str = "paper"
    balance: float = 1.0
    """How far the fleet form moves each training set's rate toward the middle of the band, before it races."""
    spare_rows: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.form not in _OWN_SETTINGS:
            raise InputError(f"The form of dshare is paper or fleet, not {self.form!r}.")
        for form, names in _OWN_SETTINGS.items():
            for name in names:
                if form != self.form and getattr(self, name) != getattr(Settings, name):
                    raise InputError(
                        f"The setting {name} belongs to form={form}, and does nothing in form={self.form}."
                    )
        if self.references < 2:
            raise InputError(f"The setting references must be at least 2, not {self.references}.")
        if self.trade_off < 0:
            raise InputError(f"The strength of dshare must not be negative, not {self.trade_off}.")
        if not 0 <= self.balance <= 1:
            raise InputError(f"The setting balance must be from 0 to 1, not {self.balance}.")
        Approximation(method=self.perturbation, budget=self.budget)


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    shadow_key, race_key = jax.random.split(key)
    if settings.form == "fleet":
        start, steps = (
            balancing(arena, settings.balance, settings.spare_rows),
            settings.rounds * settings.defender_steps,
        )
        return racing_fleet(race_key, arena, start, settings.shadows, settings.rounds, steps, settings.trade_off)
    references = settings.references if settings.approximate else settings.shadows
    simulation = simulate(shadow_key, arena, settings.shadows, references, settings.perturbation, settings.budget)
    aim = Aim(task=settings.trade_off, wrong=1)
    return racing(race_key, arena, simulation, settings, aim, settings.responsive), simulation.details
