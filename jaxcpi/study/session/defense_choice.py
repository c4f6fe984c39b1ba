"""A defense as the user chose it, and as it was then set up."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from jaxtyping import Array, Key

from jaxcpi.data.groups import MOST_CROSSED_SECRETS
from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.proof import Proof
from jaxcpi.defenses.registry import DEFENSES, defense_settings, load_defense
from jaxcpi.errors import InputError
from jaxcpi.fleet.recipe import Defense


@dataclass(frozen=True, eq=False)
class DefenseChoice:
    name: str
    settings: Any = None
    own: Any = None
    """A researcher's ``Defense``, or a function ``(key, arena) -> Defense``."""

    @property
    def has_proof(self) -> bool:
        return self.own is None and DEFENSES[self.name].proof

    @property
    def proof(self) -> Proof | None:
        return load_defense(self.name).PROOF if self.has_proof else None

    @property
    def learns(self) -> bool:
        return DEFENSES[self.name].learns if self.own is None else not isinstance(self.own, Defense)

    @property
    def values(self) -> dict[str, Any]:
        return {} if self.settings is None else asdict(self.settings)

    @property
    def identity(self) -> str:
        return f"{self.name} {json.dumps(self.values, sort_keys=True)}"

    @property
    def particulars(self) -> dict[str, Any]:
        """What ties a job's checkpoints to it."""
        return {"defense": self.identity, "custom defense": self.own}


@dataclass(frozen=True, eq=False)
class FittedDefense:
    choice: DefenseChoice
    defense: Defense
    details: dict[str, Any] = field(default_factory=dict)


def choose(defense: Any, strength: float | None = None, changes: Mapping[str, Any] | None = None) -> DefenseChoice:
    """Check a defense's name and settings, before any work is done."""
    if isinstance(defense, str):
        return DefenseChoice(defense, defense_settings(defense, strength, changes))
    if not (isinstance(defense, Defense) or callable(defense)):
        raise InputError(f"A defense is a name such as 'equalize', or a Defense, not {defense!r}.")
    if strength is not None or changes:
        raise InputError("Only a defense that is given by name takes a strength or settings.")
    return DefenseChoice("custom", own=defense)


def build(key: Key[Array, ""], arena: Arena, choice: DefenseChoice) -> FittedDefense:
    if choice.own is None:
        if DEFENSES[choice.name].needs_classes and not arena.dataset.classes:
            raise InputError(f"The defense {choice.name} needs classes, and the label is a quantity.")
        if choice.learns and len(arena.dataset.groups) > MOST_CROSSED_SECRETS:
            raise InputError(f"The defense {choice.name} takes at most {MOST_CROSSED_SECRETS} secrets. Use equalize.")
        return FittedDefense(choice, *load_defense(choice.name).build(key, arena, choice.settings))
    return FittedDefense(choice, choice.own if isinstance(choice.own, Defense) else choice.own(key, arena))
