"""No defense: the control."""

from dataclasses import dataclass
from typing import Any

from jaxtyping import Array, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense


@dataclass(frozen=True, kw_only=True)
class Settings:
    pass


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    return NO_DEFENSE, {}
