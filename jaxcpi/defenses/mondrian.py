"""k-anonymity by Mondrian (LeFevre, DeWitt and Ramakrishnan 2006), on each model's own training set."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.preprocessing import input_mask, named_columns, require_table
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Count, Defense

_BINS = 32
_MOST_COUNTS = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    k: int = 10
    columns: str = ""
    """The quasi-identifiers, with commas between them. By default, every input column."""

    def __post_init__(self) -> None:
        if self.k < 2:
            raise InputError(f"The k of mondrian must be 2 or more, not {self.k}.")


def partition(bins: Int[Array, "rows columns"], k: int) -> Int[Array, " rows"]:
    """Each row's group. No group has fewer than ``k`` rows, and none can be cut again.

    A group is cut along its widest column that allows a cut, as near the median as ``k`` allows. All groups of a
    level are cut at once, from counts of ``bins``, which run from 0 to 31. So nothing is sorted.
    """
    rows, columns = bins.shape
    full_width = jnp.maximum(jnp.ptp(bins, axis=0), 1)

    def cut_all(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        group = carry[0]
        counts = jnp.zeros((rows // k, columns, _BINS)).at[group[:, None], jnp.arange(columns), bins].add(1)
        below = jnp.matmul(counts, jnp.tri(_BINS).T, precision="highest")
        above = below[..., -1:] - below
        smaller = jnp.minimum(below, above)
        best = smaller.max(axis=-1)
        width = jnp.where(best >= k, (smaller > 0).sum(axis=-1) / full_width, 0)
        column, splits = width.argmax(axis=1), width.max(axis=1) > 0
        cut = jnp.take_along_axis(smaller, column[:, None, None], axis=1)[:, 0].argmax(axis=1)
        moves = splits[group] & (bins[jnp.arange(rows), column[group]] > cut[group])
        return jnp.where(moves, group.max() + jnp.cumsum(splits)[group], group), splits.any()

    return jax.lax.while_loop(lambda carry: carry[1], cut_all, (jnp.zeros(rows, jnp.int32), jnp.bool_(True)))[0]


def anonymize(
    k: int,
    numbers: Int[Array, " numbers"],
    codes: Float[Array, "inputs categories"],
    hidden: Bool[Array, " inputs"],
    key: Key[Array, ""],
    draw: Draw,
    data: Data,
) -> Float[Array, "rows inputs"]:
    """Replace the quasi-identifiers by their group's mean: a network cannot read a range or a set."""
    x = data.x[draw.index]
    edges = jnp.sort(x[:, numbers], axis=0)[np.arange(1, _BINS) * len(x) // _BINS]
    bins = jnp.hstack([(x[:, None, numbers] > edges).sum(axis=1), (x @ codes).round().astype(jnp.int32)])
    group, groups = partition(bins, k), len(x) // k
    sizes = jnp.maximum(jnp.bincount(group, length=groups), 1)
    return jnp.where(hidden, (jax.ops.segment_sum(x, group, groups) / sizes[:, None])[group], x)


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    dataset, rows = arena.dataset, arena.recipe.rows
    require_table(dataset, "mondrian")
    assert dataset.encoder is not None
    columns = named_columns(dataset, settings.columns) if settings.columns else list(dataset.columns)
    if settings.k > rows:
        raise InputError(f"mondrian cannot make groups of {settings.k:,} from the {rows:,} rows of a training set.")
    if rows // settings.k * len(columns) * _BINS > _MOST_COUNTS:
        raise InputError(
            f"{rows // settings.k:,} groups on {len(columns):,} columns are too many for mondrian. "
            "Raise --strength, or name the quasi-identifiers with --set columns=A,B."
        )
    kinds, where = dataset.encoder.kinds, dataset.columns
    numbers = np.array([where[name].start for name in columns if kinds[name] != "category"], np.int32)
    categories = [where[name] for name in columns if kinds[name] == "category"]
    # Mondrian needs an order on every column. Categories take the encoder's, which is the alphabet's.
    codes = np.zeros((dataset.x.shape[1], len(categories)), np.float32)
    for place, inputs in enumerate(categories):
        codes[inputs, place] = np.linspace(0, _BINS - 1, inputs.stop - inputs.start).round()
    hook = Partial(anonymize, Count(settings.k), numbers, codes, input_mask(dataset, columns))
    return Defense(inputs=hook), {"columns": columns}
