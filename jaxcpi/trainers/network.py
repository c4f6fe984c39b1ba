"""Flax networks: jaxcpi's MLP and CNN, or the owner's module, trained as one fleet on the devices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from inspect import unwrap
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.trial import trial_rows
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Draw, data_of
from jaxcpi.fleet.gradients import task_loss
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.single import train_single
from jaxcpi.fleet.train import batches
from jaxcpi.formats.flax.release import NetworkRelease, network_name
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.release import release_fields
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import MLP
from jaxcpi.models.own import adapt, is_nnx
from jaxcpi.trainers.network_fleets import should_merge, train_fleets
from jaxcpi.trainers.network_shadows import require_finite, stream_shadows
from jaxcpi.trainers.registry import Training
from jaxcpi.trainers.sizes import IMAGE_NETWORK, TABLE_NETWORK, SizePreset
from jaxcpi.trainers.trainer import (
    Capabilities,
    FleetRequest,
    ReleaseInfo,
    Releases,
    ShadowChunk,
    ShadowRequest,
    TrainingSet,
)

_TRAINED = (
    "The network has been trained already, and every model would begin where it is. Give a new one, or a function "
    "that makes one from rngs=. If it was trained on other rows, say so by also giving it as start=."
)
_call = jax.jit(lambda function, *arguments: function(*arguments))


@dataclass(frozen=True, eq=False)
class NetworkTrainer:
    network: Any
    sizes: SizePreset
    own: bool
    known_seed: bool
    dataset: Dataset
    constants: dict[Place, float]
    violations: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            gradient_steps=True, hand_over_can_fail=self.own, stored_network=self.network, checkpoints_are_weights=True
        )

    @property
    def release_info(self) -> ReleaseInfo:
        views: tuple[str, ...] = ("answers", "weights", "numbers")
        if self.known_seed:
            views += ("aligned",)
        return ReleaseInfo(views, self._place, self.known_seed, self.constants, (), self.violations, self.notes)

    @property
    def settings(self) -> dict[str, Any]:
        kind = {"own": "model", "hidden": None} if self.own else {"own": None, "hidden": self.network.hidden}
        return {"model": network_name(self.network), "estimator": None, **kind}

    @property
    def contents(self) -> list[np.ndarray]:
        return []

    def check(self, defense: Defense, proof: bool) -> None:
        if defense.update is not None and getattr(self.network, "state", None):
            raise InputError("This defense clips each row's gradient, which batch norm ties to the other rows.")

    def fleet(self, request: FleetRequest) -> Releases:
        return train_fleets([request])

    def should_merge(self, requests: Sequence[FleetRequest]) -> bool:
        return should_merge(requests)

    def fleets(self, requests: Sequence[FleetRequest]) -> Releases:
        return train_fleets(requests)

    def release(self, training_set: TrainingSet) -> NetworkRelease:
        dataset, recipe, defense = training_set.dataset, training_set.recipe, training_set.defense
        order_key, train_key, harden_key = training_set.keys
        data = data_of(dataset)
        draw = Draw(*jax.device_put((training_set.index.astype(np.int32), training_set.labels)))
        order = batches(order_key, len(training_set.index), recipe)
        params = train_single(train_key, data, draw, order, recipe, defense)
        if defense.harden is not None:
            rates = np.array([group.rate for group in dataset.groups], np.float32)
            params, _ = _call(defense.harden, harden_key, params, draw, rates, data)
        require_finite(params := jax.tree.map(np.asarray, params))
        target = dataset.target and {"mean": dataset.target.mean, "scale": dataset.target.scale}
        return NetworkRelease(
            network=self.network, weights=params, constants=self.constants, target=target, **release_fields(dataset)
        )

    def shadows(self, request: ShadowRequest) -> Iterator[ShadowChunk]:
        return stream_shadows(self.dataset, request)

    def _place(self, column: int) -> Place:
        shapes = jax.eval_shape(self.network.init, jax.random.key(0), self.dataset.x[:1])["params"]
        for path, leaf in jax.tree.leaves_with_path(shapes):
            if column < leaf.size:
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                entry, encoder = ", ".join(map(str, np.unravel_index(column, leaf.shape))), self.dataset.encoder
                entry = encoder.input_names[column] if encoder and leaf.shape == (encoder.width,) else entry
                running = tuple(name.split(".")) in getattr(self.network, "state", ())
                return Place(name, "network", f"running {name.rpartition('.')[2]}" if running else name, entry)
            column -= leaf.size
        raise IndexError(column)


def make(dataset: Dataset, training: Training) -> NetworkTrainer:
    images = dataset.x.ndim > 2
    sizes, usual, classes = IMAGE_NETWORK if images else TABLE_NETWORK, CNN if images else MLP, dataset.outputs
    if training.model is None:
        hidden: dict[str, Any] = {} if training.hidden is None else {"hidden": training.hidden}
        return NetworkTrainer(usual(classes=classes, **hidden), sizes, False, training.known_seed, dataset, {})
    network = adapt(training.model, dataset.x[:2], classes, training.start)
    started = getattr(network, "start", None) is not None
    trainer = NetworkTrainer(network, sizes, True, training.known_seed or started, dataset, _constants(training))
    if training.start is not None:
        return replace(
            trainer, notes=("All models begin at start=. No proof holds if that was trained on this table.",)
        )
    return replace(trainer, violations=(_TRAINED,)) if started and _has_learned(network, dataset) else trainer


def _constants(training: Training) -> dict[Place, float]:
    """The numbers in the fields and the code of the owner's module, and its small starting arrays."""
    from jaxcpi.formats.objects.walk import stored_in

    model = training.model
    given = {"code": unwrap(type(model).__call__) if isinstance(model, nn.Module) or is_nnx(model) else model}
    if isinstance(model, nn.Module):
        given |= {field.name: getattr(model, field.name) for field in fields(model) if field.name != "parent"}
    given["start"] = [
        leaf for leaf in jax.tree.leaves((training.start, model if is_nnx(model) else None)) if np.ndim(leaf) < 2
    ]
    return {at._replace(owner="network", attribute="setting"): value for at, value in stored_in(given).numbers.items()}


def _has_learned(network: Any, dataset: Dataset) -> bool:
    """Whether its start already predicts the label clearly better than a blind guess does."""
    rows = trial_rows(dataset, 0)
    params, shares = network.init(jax.random.key(0), dataset.x[:1])["params"], np.bincount(dataset.y[rows]) / len(rows)
    labels = dataset.labels[rows]
    blind = -shares @ np.log(shares) if dataset.classes else labels.var() / 2
    return bool(task_loss(network, params, dataset.x[rows], labels) < 0.85 * blind)
