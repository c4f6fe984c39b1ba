"""The one model that is handed over, trained on the real table just as the audited ones were on their draws."""

from dataclasses import dataclass, replace
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jaxcpi.attacks.views import ask
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.encoder import Encoder, fit_encoder
from jaxcpi.data.equal import pick_rows
from jaxcpi.fleet.draw import Draw, make_data
from jaxcpi.fleet.train import batches, train_model
from jaxcpi.models.mlp import Params
from jaxcpi.study.choice import Built
from jaxcpi.study.estimators import Fitted, fit_shared
from jaxcpi.study.lab import Lab
from jaxcpi.study.observe import require_finite
from jaxcpi.study.result import Utility
from jaxcpi.study.utility import measure_utility

_TEST_ROWS = 20_000


@dataclass(frozen=True, kw_only=True, eq=False)
class SharedModel:
    """A network with its parameters, or a fitted estimator, and the encoder that makes its inputs."""

    network: nn.Module | None
    params: Params | None
    fitted: Fitted | None
    encoder: Encoder | None
    input_shape: tuple[int, ...]
    label: str
    classes: tuple[str, ...]

    def answers(self, x: Any) -> np.ndarray:
        if self.fitted is not None:
            return self.fitted.answers(x)
        return np.asarray(jax.jit(ask, static_argnums=0)(self.network, self.params, x[None])[0])


def train_shared(lab: Lab, built: Built) -> tuple[SharedModel, Utility | None]:
    """The model, and its utility on rows that it did not train on."""
    dataset, defense = lab.dataset, built.defense
    rows_key, order_key, train_key, harden_key = jax.random.split(lab.key("shared model"), 4)
    generator = lab.generator("shared model")
    if built.choice.proof:
        index = pick_rows(generator, dataset.cell, np.asarray(built.details["rows_by_cell"]))
        dataset, labels = _encoded_on(dataset, index), dataset.y[index]
    else:
        size = defense.source_rows or lab.recipe.rows
        index = generator.choice(len(dataset.y), size, replace=size > len(dataset.y))
        index = index[np.argsort(dataset.cell[index], kind="stable")]
        draw = Draw(*jax.device_put((index.astype(np.int32), dataset.y[index])))
        draw = draw if defense.rows is None else defense.rows(rows_key, draw, lab.data)
        order = generator.permutation(len(draw.index))
        index, labels = np.asarray(draw.index)[order], np.asarray(draw.labels)[order]

    x, network, params, fitted = dataset.x, None, None, None
    if lab.settings.estimator is not None:
        fitted, x = fit_shared(lab.settings.estimator, dataset, index, labels, int(generator.integers(2**31)))
    else:
        data = lab.data if dataset is lab.dataset else make_data(x, dataset.y, dataset.cell)
        network, draw = lab.recipe.model, Draw(*jax.device_put((index.astype(np.int32), labels)))
        params = jax.jit(train_model)(
            train_key, data, draw, batches(order_key, len(index), lab.recipe), lab.recipe, defense
        )
        if defense.harden is not None:
            rates = np.array([group.rate for group in dataset.groups], np.float32)
            params, _ = jax.jit(lambda harden, *rest: harden(*rest))(
                defense.harden, harden_key, params, draw, rates, data
            )
        require_finite(params := jax.tree.map(np.asarray, params))
    model = SharedModel(
        network=network,
        params=params,
        fitted=fitted,
        encoder=dataset.encoder,
        input_shape=dataset.x.shape[1:],
        label=dataset.label,
        classes=dataset.classes,
    )
    unseen = generator.permutation(np.setdiff1d(np.arange(len(dataset.y)), index))[:_TEST_ROWS]
    return model, measure_utility(model.answers(x.take(unseen, axis=0))[None], dataset, unseen) if len(unseen) else None


def _encoded_on(dataset: Dataset, index: np.ndarray) -> Dataset:
    """The proof needs an encoder that has seen no rows but the equalized ones."""
    if dataset.table is None or dataset.rows is None:
        return dataset
    keep = [group.column for group in dataset.groups if group.column in dataset.columns]
    encoder = fit_encoder(dataset.table, list(dataset.columns), dataset.rows[index], keep=keep)
    return replace(dataset, x=encoder.transform(dataset.table, dataset.rows), encoder=encoder)
