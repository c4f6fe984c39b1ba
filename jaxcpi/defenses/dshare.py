"""D-S²HARE: simulate an attacker on approximated shadows, then race each model against it."""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.course import RaceSettings, racing
from jaxcpi.defenses.race import Aim
from jaxcpi.defenses.simulation import simulate
from jaxcpi.errors import InputError
from jaxcpi.fleet.approximate import Approximation
from jaxcpi.fleet.recipe import Defense


@dataclass(frozen=True, kw_only=True)
class Settings(RaceSettings):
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.references < 2:
            raise InputError(f"The setting references must be at least 2, not {self.references}.")
        if self.trade_off < 0:
            raise InputError(f"The strength of dshare must not be negative, not {self.trade_off}.")
        Approximation(method=self.perturbation, budget=self.budget)


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    shadow_key, race_key = jax.random.split(key)
    references = settings.references if settings.approximate else settings.shadows
    simulation = simulate(shadow_key, arena, settings.shadows, references, settings.perturbation, settings.budget)
    aim = Aim(task=settings.trade_off, wrong=1)
    return racing(race_key, arena, simulation, settings, aim, settings.responsive), simulation.details
