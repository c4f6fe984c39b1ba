"""Adversarial Defense+ (D-S²HARE, section 5.4): Adversarial Defense in an arms race with the responsive attacker."""

from typing import Any

from jaxtyping import Array, Key

from jaxcpi.defenses import adversarial
from jaxcpi.defenses.arena import Arena
from jaxcpi.fleet.recipe import Defense

Settings = adversarial.Settings


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    return adversarial.build(key, arena, settings, responsive=True)
