"""Reading views off a whole fleet."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, Key

from jaxcpi.attacks.attack import Seen, View
from jaxcpi.attacks.queries import Queries
from jaxcpi.fleet.gradients import logits_of, to_probabilities
from jaxcpi.fleet.mesh import QUICK_TO_COMPILE, count, map_chunks, rechunk
from jaxcpi.models.mlp import Params

_MODELS_PER_DEVICE = 16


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
    """The model's probabilities."""
    return to_probabilities(logits_of(model, params, x.reshape(-1, *x.shape[2:]))).reshape(*x.shape[:2], -1)


def view_name(view: View) -> str:
    return f"{view.__module__}.{view.__qualname__}"


def view_members(viewing: Viewing, chunk: tuple[Int[Array, " models"], Any]) -> dict[str, Any]:
    key, viewer, queries, change_answers = viewing

    def view_one(member: tuple[Array, Any]) -> dict[str, Any]:
        number, given = member
        answers = given if viewer.model is None else ask(viewer.model, given, queries.x)
        if change_answers is not None:
            flat = answers.reshape(-1, answers.shape[-1])
            answers = change_answers(jax.random.fold_in(key, number), flat).reshape(answers.shape)
        seen = Seen(answers) if viewer.model is None else Seen(answers, viewer.model, given)
        return {view_name(view): view(seen, queries) for view in viewer.views}

    # One model's activations over all queries already fill a core's cache.
    return jax.lax.map(view_one, chunk)


def stream_views(viewing: Viewing, fleet: Iterable[Any], mesh: Mesh) -> Iterator[dict[str, Any]]:
    """Each chunk's views, under ``view_name``."""
    size = mesh.size * _MODELS_PER_DEVICE
    chunks = ((n * size + np.arange(count(c), dtype=np.int32), c) for n, c in enumerate(rechunk(fleet, size)))
    return map_chunks(view_members, viewing, chunks, size, mesh, QUICK_TO_COMPILE)
