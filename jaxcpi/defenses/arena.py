"""The inputs from which a defense is built: the owner's data, training recipe and simulated models."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.draw import Data
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.models.mlp import Params
from jaxcpi.progress import Progress, silent


@dataclass(frozen=True)
class OwnShadows:
    """A cache of the shadow models that the owner trains, shared between defenses and between their strengths."""

    trained: dict[Hashable, list[Params]] = field(default_factory=dict)
    simulations: dict[Hashable, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Arena:
    dataset: Dataset
    data: Data
    rows: np.ndarray
    """The only rows that a defense may learn from. In an audit, the real attacker has none of them."""
    pools: tuple[np.ndarray, ...] = ()
    """The audit's disjoint pools of rows.

    A defense that synthesizes rows must make each pool's from that pool alone.
    """
    recipe: Recipe
    mesh: Mesh
    access: str = "weights"
    quick: bool = False
    progress: Progress = silent
    own_shadows: OwnShadows = field(default_factory=OwnShadows)
