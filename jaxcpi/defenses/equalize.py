"""Train on a fixed number of rows from each cell, so that the training set is the same at every rate in the band."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Int, Key

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.selection import check_equalizable, equal_counts, floor_shares, left_out, select_rows
from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.proof import Proof
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Count, Defense
from jaxcpi.models.mlp import MLP, Params


@dataclass(frozen=True, kw_only=True)
class Settings:
    pass


def select_in_draw(ranks: list[Int[Array, " _"]], key: Key[Array, ""], draw: Draw, data: Data) -> Draw:
    """The rows at ``ranks`` within each cell. A draw's rows are random within a cell, so its first ones are too."""
    cells = data.cell[draw.index]
    place = jnp.concatenate([(cells < cell).sum() + rank for cell, rank in enumerate(ranks)])
    return Draw(draw.index[place], draw.labels[place])


def select_for_release(generator: np.random.Generator, dataset: Dataset, rows: np.ndarray, size: int) -> np.ndarray:
    """The same selection for the shared model, from the real table and without replacement."""
    # A part of the table may lack a row by rounding, where the rate lies on the band's edge. The whole never does.
    counts = np.minimum(equal_counts(dataset.groups, size), np.bincount(dataset.cell[rows]))
    return select_rows(generator, dataset.groups, dataset.cell, rows, counts)


PROOF = Proof(
    select=select_for_release,
    check=lambda dataset: check_equalizable(dataset.groups, dataset.cell),
    guarantee="The training rows have the same mix at every value in the band, so no attack can tell the values apart.",
)


def fold_constants(key: Key[Array, ""], params: Params, draw: Draw, rates: Array, data: Data) -> tuple[Params, None]:
    """Move the weights of inputs that never varied into the bias.

    A group that was left out would otherwise be scored by weights that still have their random starting values.
    """
    x = data.x[draw.index].reshape(len(draw.index), -1)
    constant, first = (x == x[0]).all(axis=0), params["layer0"]
    kernel = jnp.where(constant[:, None], 0, first["kernel"])
    return {**params, "layer0": {"kernel": kernel, "bias": first["bias"] + (x[0] * constant) @ first["kernel"]}}, None


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    dataset, rows = arena.dataset, arena.recipe.rows
    # Where the table has rows to spare, start from more of them, so that the model still trains on its full number.
    source = max(rows, min(len(dataset.y), int(rows / max(floor_shares(dataset.groups).sum(), 1e-9))))
    counts = equal_counts(dataset.groups, source)
    fold = not counts.all() and type(arena.recipe.model) is MLP
    defense = Defense(
        rows=Partial(select_in_draw, [np.arange(count, dtype=np.int32) for count in counts]),
        harden=Partial(fold_constants) if fold else None,
        source_rows=Count(source),
    )
    return defense, {"rows_by_cell": counts.tolist(), "left_out": left_out(dataset.groups, counts)}
