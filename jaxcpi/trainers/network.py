"""Flax networks: jaxcpi's MLP and CNN, or the owner's module, trained as one fleet on the devices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Draw, make_data
from jaxcpi.fleet.fleet import chunk_size, stream_hardened, stream_trained
from jaxcpi.fleet.mesh import count, counted, join, select
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.train import batches, train_model
from jaxcpi.formats.flax_network import NetworkRelease, settings_of
from jaxcpi.formats.place import Place
from jaxcpi.formats.release import signature
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import MLP, Params
from jaxcpi.trainers.table import Training
from jaxcpi.trainers.trainer import Order, Picked, Releases, Survey

_call = jax.jit(lambda function, *arguments: function(*arguments))


@dataclass(frozen=True, eq=False)
class NetworkTrainer:
    network: nn.Module
    cost: str
    own: bool
    known_seed: bool
    row: jax.ShapeDtypeStruct

    @cached_property
    def survey(self) -> Survey:
        views = ("answers", "weights", "numbers", *["aligned"] * self.known_seed)
        return Survey(views, self._place, self.known_seed, settings_of(self.network))

    @property
    def settings(self) -> dict[str, Any]:
        kind = {"own": "model", "hidden": None} if self.own else {"own": None, "hidden": self.network.hidden}
        return {"model": type(self.network).__name__, "estimator": None, **kind}

    @property
    def contents(self) -> list[np.ndarray]:
        return []

    def check(self, defense: Defense, proof: bool) -> None:
        """Every defense works on a network."""

    def fleet(self, order: Order) -> Releases:
        """A defense that only hardens weights starts from the control's fleet, which is then not trained twice."""
        job, members, mesh = order.job, order.members, order.mesh
        plain, name = not job.defense.changes_training, f"{order.name} {order.defense}"
        known = order.undefended if plain and order.undefended is not None else None
        new = members.number >= (0 if known is None else count(known))
        parts = [] if known is None else [select(known, members.number[~new])]
        if new.any():
            size, todo = chunk_size(job, mesh, _usual_fleet(mesh)), select(members, new)
            stream = order.store(
                order.name if plain else name, todo, lambda some: stream_trained(job, some, size, mesh)
            )
            parts += counted(stream, order.progress, f"Training {order.noun}", count(todo))
        trained = join(parts)
        params, info = trained, None
        if job.defense.harden is not None:
            stream = order.store(
                f"hardened {name}",
                members,
                lambda todo: stream_hardened(job, todo, [select(trained, todo.number - members.number[0])], mesh),
            )
            params, info = join(counted(stream, order.progress, f"Hardening {order.noun}", count(members)))
        require_finite(params)
        leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(params)]
        numbers = np.hstack(leaves) if order.whole else leaves[0][:, :0]
        return Releases([params] * len(order.asked), numbers, trained, info)

    def release(self, picked: Picked) -> NetworkRelease:
        dataset, recipe, defense = picked.dataset, picked.recipe, picked.defense
        order_key, train_key, harden_key = picked.keys
        data = make_data(dataset.x, dataset.y, dataset.cell)
        draw = Draw(*jax.device_put((picked.index.astype(np.int32), picked.labels)))
        order = batches(order_key, len(picked.index), recipe)
        params = jax.jit(train_model)(train_key, data, draw, order, recipe, defense)
        if defense.harden is not None:
            rates = np.array([group.rate for group in dataset.groups], np.float32)
            params, _ = _call(defense.harden, harden_key, params, draw, rates, data)
        require_finite(params := jax.tree.map(np.asarray, params))
        return NetworkRelease(network=self.network, weights=params, **signature(dataset))

    def _place(self, column: int) -> Place:
        shapes = jax.eval_shape(self.network.init, jax.random.key(0), self.row)["params"]
        for path, leaf in jax.tree.leaves_with_path(shapes):
            if column < leaf.size:
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                return Place(name, "network", name, ", ".join(map(str, np.unravel_index(column, leaf.shape))))
            column -= leaf.size
        raise IndexError(column)


def make(dataset: Dataset, training: Training) -> NetworkTrainer:
    images = dataset.x.ndim > 2
    cost, usual, classes = "images" if images else "table", CNN if images else MLP, len(dataset.classes)
    row = jax.ShapeDtypeStruct((1, *dataset.x.shape[1:]), np.float32)
    if training.model is not None:
        return NetworkTrainer(_checked(training.model, dataset), cost, True, training.known_seed, row)
    hidden: dict[str, Any] = {} if training.hidden is None else {"hidden": training.hidden}
    return NetworkTrainer(usual(classes=classes, **hidden), cost, False, training.known_seed, row)


def _usual_fleet(mesh: Mesh) -> int:
    """Every fleet of a study gets the chunks of one of this size, so that all share one compiled program."""
    return max(32, 4 * mesh.size) if mesh.local_devices[0].platform == "cpu" else 96


def require_finite(params: Params) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
        raise InputError("Training diverged: some weights are not finite. Lower --learning-rate or --strength.")


def _checked(model: Any, dataset: Dataset) -> nn.Module:
    """Refuse a module that the fleet cannot train, before it fails deep inside a compiled program."""
    if not isinstance(model, nn.Module):
        raise InputError(
            f"model= takes a flax.linen.Module, not a {type(model).__name__}. "
            "Give a scikit-learn model as estimator=, and wrap an NNX module in flax.nnx.bridge.to_linen."
        )
    try:
        hash(model)
        out, variables = jax.eval_shape(model.init_with_output, jax.random.key(0), dataset.x[:2])
        jax.eval_shape(model.apply, {"params": variables["params"]}, dataset.x[:2])
    except Exception as error:
        raise InputError(
            f"The model cannot be applied to rows of shape {list(dataset.x.shape[1:])} with its parameters alone, "
            f"without random keys or other state, and with hashable fields ({type(error).__name__}: {error})."
        ) from error
    if getattr(out, "shape", None) != (2, len(dataset.classes)):
        raise InputError(f"The model must return one logit for each of the {len(dataset.classes)} classes.")
    return model
