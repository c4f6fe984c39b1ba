"""Train on a selection of rows that has the same distribution wherever the secrets lie in their bands."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, Key

from jaxcpi.data.anchors import find_anchors
from jaxcpi.data.assumptions import extra_assumptions
from jaxcpi.data.class_coverage import check_classes
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import row_shares
from jaxcpi.data.raking import Margins, margins_of
from jaxcpi.data.selection import equalized_rows, floor_shares, left_out, require_kept, selection_probabilities
from jaxcpi.data.weights import check_undeclared_weights
from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.proof import Proof
from jaxcpi.fleet.draw import Data, Draw, take
from jaxcpi.fleet.raked_draw import (
    CustomerRows,
    DeviceMargins,
    customer_rows,
    device_margins,
    rake_on_device,
    systematic_sample,
)
from jaxcpi.fleet.recipe import Count, Defense
from jaxcpi.models.mlp import Params, has_plain_layers


@dataclass(frozen=True, kw_only=True)
class Settings:
    pass


def select_in_draw(ranks: list[Int[Array, " _"]], key: Key[Array, ""], draw: Draw, data: Data) -> Draw:
    """The rows at ``ranks`` within each cell. A draw's rows are random within a cell, so its first ones are too."""
    cells = data.cell[draw.index]
    place = jnp.concatenate([(cells < cell).sum() + rank for cell, rank in enumerate(ranks)])
    return Draw(draw.index[place], draw.labels[place])


def select_by_raking(
    margins: DeviceMargins,
    base: Float[Array, " table"],
    wanted: Float[Array, " figures"],
    customers: CustomerRows | None,
    count: Count,
    key: Key[Array, ""],
    draw: Draw,
    data: Data,
) -> Draw:
    """``count`` rows, with probabilities that rake this draw's own figures to the standardized values ``wanted``."""
    weights = base[draw.index] if customers is None else base[draw.index] * customers.is_first(draw.index)
    weights, start = rake_on_device(margins.at(draw.index), weights, wanted), jax.random.uniform(key, dtype=jnp.float32)
    if customers is None:
        return take(data, draw.index[systematic_sample(weights, start, count)])
    chosen = draw.index[systematic_sample(weights, start, customers.size.customers_in(count))]
    return take(data, customers.expand(chosen, count))


def select_for_release(generator: np.random.Generator, dataset: Dataset, rows: np.ndarray, size: int) -> np.ndarray:
    """The same selection for the shared model, from the real table and without replacement."""
    return equalized_rows(generator, dataset.groups, dataset.cell, rows, size)


def check(dataset: Dataset) -> None:
    if dataset.table is not None and dataset.rows is not None:
        check_undeclared_weights(dataset.table, dataset.rows, dataset.groups, dataset.columns)
    check_classes(dataset, selection_probabilities(dataset.groups, dataset.cell))


PROOF = Proof(
    select=select_for_release,
    check=check,
    assumptions=lambda dataset: extra_assumptions(dataset.groups),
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
    dataset, groups = arena.dataset, arena.dataset.groups
    select, source, details = (_by_quotas if len(groups) == 1 else _by_raking)(dataset, arena.recipe.rows)
    absent = left_out(groups, source)
    fold = absent and has_plain_layers(arena.recipe.model)
    defense = Defense(rows=select, harden=Partial(fold_constants) if fold else None, source_rows=Count(source))
    return defense, details | {"left_out": absent}


def audited_source_rows(dataset: Dataset, rows: int) -> int:
    """How many rows a model's selection starts from, if it is to train on ``rows``."""
    return (_by_quotas if len(dataset.groups) == 1 else _by_raking)(dataset, rows)[1]


def _source_rows(dataset: Dataset, rows: int, kept: float) -> int:
    """Where the table has rows to spare, start from more of them, so that a model still trains on its full number."""
    return max(rows, min(len(dataset.y), int(rows / max(kept, 1e-9))))


def _by_quotas(dataset: Dataset, rows: int) -> tuple[Partial, int, dict[str, Any]]:
    (group,) = groups = dataset.groups
    shares = floor_shares(groups)
    if group.side_weights is not None:
        shares = np.full(2, row_shares(group, np.array([group.band.low, group.band.high])).min())
    source = _source_rows(dataset, rows, shares.sum())
    counts = np.floor(shares * source + 1e-6).astype(int)
    require_kept(groups, counts.sum(), source)
    details = {"rows_by_cell": counts.tolist()}
    if dataset.customers is None:
        return Partial(select_in_draw, [np.arange(count, dtype=np.int32) for count in counts]), source, details
    # A draw's customers differ in length, so their quotas are met by raking, with one share for each stratum.
    wanted, inside = counts / counts.sum(), dataset.cell[:, None] == np.arange(1, len(counts))
    margins, base = margins_of(inside.astype(float), wanted[1:]), counts[dataset.cell] > 0
    return _raking_hook(dataset, margins, base, wanted[1:], counts.sum()), source, details


def _by_raking(dataset: Dataset, rows: int) -> tuple[Partial, int, dict[str, Any]]:
    anchors = find_anchors(dataset.groups)
    source = _source_rows(dataset, rows, anchors.kept)
    require_kept(dataset.groups, count := int(anchors.kept * source + 1e-6), source)
    details = {"anchors": anchors.values[: len(dataset.groups)].tolist(), "kept_share": anchors.kept}
    return _raking_hook(dataset, anchors.margins, anchors.base, anchors.values, count), source, details


def _raking_hook(dataset: Dataset, margins: Margins, base: np.ndarray, values: np.ndarray, count: int) -> Partial:
    customers = None if dataset.customers is None else customer_rows(dataset.customers)
    wanted = jnp.float32(margins.standardized(values))
    return Partial(select_by_raking, device_margins(margins), jnp.float32(base), wanted, customers, Count(count))
