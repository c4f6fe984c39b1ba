"""What a model's owner has at hand when setting up a defense."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jax.sharding import Mesh

from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.draw import Data
from jaxcpi.fleet.perturb import Columns
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.models.mlp import Params
from jaxcpi.progress import Progress, silent

if TYPE_CHECKING:
    from jaxcpi.defenses.simulation import Simulation


@dataclass(frozen=True)
class OwnShadows:
    """The owner's shadows, which several defenses, or several strengths of one, can share."""

    trained: dict[Hashable, list[Params]] = field(default_factory=dict)
    simulations: dict[Hashable, "Simulation"] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Arena:
    dataset: Dataset
    data: Data
    rows: np.ndarray
    """The only rows that a defense may learn from. In an audit, the real attacker has none of them."""
    pools: tuple[np.ndarray, ...] = ()
    """Disjoint sets of rows. A defense that replaces rows may make each set's replacements from that set alone."""
    recipe: Recipe
    mesh: Mesh
    access: str = "weights"
    quick: bool = False
    progress: Progress = silent
    own_shadows: OwnShadows = field(default_factory=OwnShadows)


def columns_of(dataset: Dataset) -> Columns | None:
    """Which column each input encodes, or None if the first secret's column is not an input."""
    secret = dataset.secret_inputs(0)
    if not len(secret):
        return None
    widths = [where.stop - where.start for where in dataset.columns.values()]
    of_input = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    return Columns(of_input, of_input[secret[0]])  # type: ignore[arg-type]
