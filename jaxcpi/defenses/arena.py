"""What a model's owner has at hand when setting up a defense."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.draw import Data
from jaxcpi.fleet.perturb import Columns
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.progress import Progress, silent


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
    cache: dict[Any, Any] = field(default_factory=dict)
    """Work that several defenses, or several strengths of one, can share."""


def columns_of(dataset: Dataset) -> Columns | None:
    """Which column each input encodes, or None if the first secret's column is not an input."""
    secret = dataset.secret_inputs(0)
    if not len(secret):
        return None
    widths = [where.stop - where.start for where in dataset.columns.values()]
    of_input = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    return Columns(of_input, of_input[secret[0]])  # type: ignore[arg-type]
