"""Adversarial Defense (Stock et al. 2024): train on, until one fixed attacker cannot tell."""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.race import Aim
from jaxcpi.defenses.race_setup import RaceSettings, racing
from jaxcpi.defenses.simulation import simulate
from jaxcpi.errors import InputError
from jaxcpi.fleet.recipe import Defense


@dataclass(frozen=True, kw_only=True)
class Settings(RaceSettings):
    trade_off: float = 0.4
    """λ in (1 − λ) · task loss + λ · (the attacker's output − ½)²."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.trade_off <= 1:
            raise InputError(f"The strength of an adversarial defense must be from 0 to 1, not {self.trade_off}.")


def build(
    key: Key[Array, ""], arena: Arena, settings: Settings, responsive: bool = False
) -> tuple[Defense, dict[str, Any]]:
    shadow_key, race_key = jax.random.split(key)
    simulation = simulate(shadow_key, arena, settings.shadows, settings.shadows)
    aim = Aim(task=1 - settings.trade_off, unsure=settings.trade_off)
    return racing(race_key, arena, simulation, settings, aim, responsive), simulation.details
