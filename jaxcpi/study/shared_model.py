"""The one model that is handed over, trained on the real table just as the audited ones were on their draws."""

import tempfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.encoder import fit_encoder
from jaxcpi.data.equal import pick_rows
from jaxcpi.data.trial import trial_rows
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Draw
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.formats.release import Release
from jaxcpi.formats.share import write_share
from jaxcpi.study.choice import Built
from jaxcpi.study.setup import Setup
from jaxcpi.study.unseen import last_check
from jaxcpi.trainers.trainer import Picked
from jaxcpi.verdict.result import Utility
from jaxcpi.verdict.utility import measure_utility

_TEST_ROWS = 20_000


def train_shared(setup: Setup, built: Built) -> tuple[Release, Utility | None]:
    """The model, and its utility on rows that it did not train on."""
    dataset, defense = setup.dataset, built.defense
    keys, generator = jax.random.split(setup.key("shared model"), 4), setup.generator("shared model")
    if built.choice.proof:
        index = pick_rows(generator, dataset.cell, np.asarray(built.details["rows_by_cell"]))
        dataset, labels = _encoded_on(dataset, index), dataset.y[index]
    else:
        size = defense.source_rows or setup.recipe.rows
        index = generator.choice(len(dataset.y), size, replace=size > len(dataset.y))
        index = index[np.argsort(dataset.cell[index], kind="stable")]
        draw = Draw(*jax.device_put((index.astype(np.int32), dataset.y[index])))
        draw = draw if defense.rows is None else defense.rows(keys[0], draw, setup.data)
        order = generator.permutation(len(draw.index))
        index, labels = np.asarray(draw.index)[order], np.asarray(draw.labels)[order]
    release = setup.trainer.release(Picked(dataset, index, labels, setup.recipe, defense, keys[1:]))
    if built.choice.proof and (carried := last_check(release, setup.dataset, index)):
        raise InputError(f"The model is not handed over. {carried[0].sentence}")
    unseen = generator.permutation(np.setdiff1d(np.arange(len(dataset.y)), index))[:_TEST_ROWS]
    if not len(unseen):
        return release, None
    return release, measure_utility(release.answers(release.inputs_at(dataset, unseen))[None], dataset, unseen)


def try_hand_over(setup: Setup) -> None:
    """Train a small model and write it, so that a fault there shows before the long work and not after it."""
    if not setup.trainer.settings["own"]:
        return
    dataset, index = setup.dataset, trial_rows(setup.dataset, 0)
    recipe, keys = replace(setup.recipe, epochs=1), jax.random.split(setup.key("trial"), 3)
    release = setup.trainer.release(Picked(dataset, index, dataset.y[index], recipe, NO_DEFENSE, keys))
    with tempfile.TemporaryDirectory() as folder:
        write_share(Path(folder) / "share", release, dataset, {}, None)


def _encoded_on(dataset: Dataset, index: np.ndarray) -> Dataset:
    """The proof needs an encoder that has seen no rows but the equalized ones."""
    if dataset.table is None or dataset.rows is None:
        return dataset
    keep = [group.column for group in dataset.groups if group.column in dataset.columns]
    encoder = fit_encoder(dataset.table, list(dataset.columns), dataset.rows[index], keep=keep)
    return replace(dataset, x=encoder.transform(dataset.table, dataset.rows), encoder=encoder)
