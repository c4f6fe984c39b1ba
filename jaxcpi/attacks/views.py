"""Reading views off a whole fleet."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, Key, UInt32

from jaxcpi.attacks.attack import Seen, View
from jaxcpi.attacks.queries import Queries
from jaxcpi.fleet.backend import QUICK_TO_COMPILE, backend_of
from jaxcpi.fleet.fleet import network_sizes
from jaxcpi.fleet.gradients import logits_of, to_probabilities
from jaxcpi.fleet.mesh import DeviceChunk, count, join, map_chunks, map_in_batches, map_on_devices, rechunk, split
from jaxcpi.fleet.recipe import Count
from jaxcpi.models.mlp import Params

_CPU_MODELS_PER_DEVICE = 16


@jax.tree_util.register_static
@dataclass(frozen=True)
class Viewer:
    """Which views to take, of which network. Without a network, the fleet is given as its answers."""

    views: tuple[View, ...]
    model: nn.Module | None


class Viewing(NamedTuple):
    key: Key[Array, ""]
    viewer: Viewer
    queries: Queries
    change_answers: Any = None
    """A defense's ``answers`` hook."""


def ask(
    model: nn.Module, params: Params, x: Float[Array, "variants queries ..."]
) -> Float[Array, "variants queries _"]:
    """The model's probabilities for every variant of every query."""
    return to_probabilities(logits_of(model, params, x.reshape(-1, *x.shape[2:]))).reshape(*x.shape[:2], -1)


def view_name(view: View) -> str:
    return f"{view.__module__}.{view.__qualname__}"


def fleet_views(view: View, model: nn.Module, fleet: Params, queries: Queries) -> Any:
    """One view of every model of a fleet, stacked as an attack's ``fit`` and ``score`` take them. A pure function."""
    with jax.default_matmul_precision("highest"):
        return jax.vmap(lambda params: view(Seen(ask(model, params, queries.x), model, params), queries))(fleet)


class NoiseSeeds(NamedTuple):
    """For each model, what seeds the noise that a defense adds to its answers."""

    key_data: UInt32[Array, "models words"]
    number: Int[Array, " models"]


def noise_seeds(key: Key[Array, ""], models: int, first: int = 0) -> NoiseSeeds:
    words = np.asarray(jax.random.key_data(key))
    return NoiseSeeds(np.tile(words, (models, 1)), np.arange(first, first + models, dtype=np.int32))  # type: ignore[arg-type]


def view_members(shared: tuple[Viewing, Count], chunk: tuple[NoiseSeeds, Any]) -> dict[str, Any]:
    """The views of a device's share of a chunk, so many models at a time."""
    (key, viewer, queries, change_answers), at_once = shared

    def view_one(member: tuple[NoiseSeeds, Any]) -> dict[str, Any]:
        seeds, given = member
        answers = given if viewer.model is None else ask(viewer.model, given, queries.x)
        if change_answers is not None:
            own = jax.random.wrap_key_data(seeds.key_data, impl=jax.random.key_impl(key))
            flat = answers.reshape(-1, answers.shape[-1])
            answers = change_answers(jax.random.fold_in(own, seeds.number), flat).reshape(answers.shape)
        seen = Seen(answers) if viewer.model is None else Seen(answers, viewer.model, given)
        return {view_name(view): view(seen, queries) for view in viewer.views}

    # Views hold small differences between answers, which an accelerator's default precision would round away.
    with jax.default_matmul_precision("highest"):
        return map_in_batches(view_one, chunk, at_once)  # type: ignore[no-any-return]


def take_views(viewing: Viewing, fleet: Any, seeds: NoiseSeeds, mesh: Mesh) -> dict[str, Any]:
    """A whole fleet's views on the host, under ``view_name``. The fleet is on the host, or a ``DeviceChunk``."""
    if isinstance(fleet, DeviceChunk):
        _, at_once = _batching(viewing, fleet.arrays, fleet.models, mesh)
        return map_on_devices(view_members, (viewing, at_once), (seeds, fleet), mesh).to_host()  # type: ignore[no-any-return]
    size, at_once = _batching(viewing, fleet, count(fleet), mesh)
    chunks = split((seeds, fleet), size)
    return join(map_chunks(view_members, (viewing, at_once), chunks, size, mesh, QUICK_TO_COMPILE))  # type: ignore[no-any-return]


def stream_views(viewing: Viewing, fleet: Iterable[Any], mesh: Mesh) -> Iterator[dict[str, Any]]:
    """The views of a fleet that comes in parts, chunk by chunk, under ``view_name``."""
    parts = iter(fleet)
    if (first := next(parts, None)) is None:
        return
    size, at_once = _batching(viewing, first, count(first), mesh)
    chunks = (
        (noise_seeds(viewing.key, count(chunk), number * size), chunk)
        for number, chunk in enumerate(rechunk(chain([first], parts), size))
    )
    yield from map_chunks(view_members, (viewing, at_once), chunks, size, mesh, QUICK_TO_COMPILE)


def _batching(viewing: Viewing, fleet: Any, models: int, mesh: Mesh) -> tuple[int, Count]:
    """How many models a chunk has, and how many of them a device views at once."""

    def stored_bytes() -> int:
        # A model's weights or answers, and its views, which hold about a number for each of those and each query.
        return 4 * (3 * sum(leaf.size // leaf.shape[0] for leaf in jax.tree.leaves(fleet)) + 8 * len(viewing.queries.y))

    def working_bytes() -> int:
        x = viewing.queries.x
        rows = jax.ShapeDtypeStruct((x.shape[0] * x.shape[1], *x.shape[2:]), np.float32)
        activations = 0 if viewing.viewer.model is None else network_sizes(viewing.viewer.model, rows)[1]
        return 4 * stored_bytes() + 3 * 4 * activations

    backend = backend_of(mesh)
    # On a CPU, one model's activations over all queries already fill a core's cache.
    at_once = backend.batch_size(1, models, working_bytes)
    return mesh.size * backend.batch_size(_CPU_MODELS_PER_DEVICE, models, stored_bytes), Count(at_once)
