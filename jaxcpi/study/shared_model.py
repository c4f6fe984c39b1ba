"""The one model that is handed over, trained on the real table just as the audited ones were on their draws."""

import tempfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.encoder import fit_encoder
from jaxcpi.data.equal import equal_counts, pick_rows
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


def train_shared(setup: Setup, built: Built) -> tuple[Release, int]:
    """The model, and the number of rows that it was trained on."""
    release, index = train_through(setup, built, np.arange(len(setup.dataset.y)), "shared model")
    if built.choice.proof and (carried := last_check(release, setup.dataset, index)):
        raise InputError(f"The model is not handed over. {carried[0].sentence}")
    return release, len(index)


def train_through(setup: Setup, built: Built, rows: np.ndarray, purpose: str) -> tuple[Release, np.ndarray]:
    """One model from some of the table's rows, and those that it was trained on.

    A proof holds at any size, so its model gets all the rows that it allows. Any other gets as many as were audited.
    """
    dataset, defense = setup.dataset, built.defense
    keys, generator = jax.random.split(setup.key(purpose), 4), setup.generator(purpose)
    if built.choice.proof:
        size = len(rows) if setup.settings.rows is None else min(len(rows), defense.source_rows or len(rows))
        # A part of the table may lack a row by rounding, where the rate lies on the band's edge. The whole never does.
        counts = np.minimum(equal_counts(dataset.groups, size), np.bincount(dataset.cell[rows]))
        index = pick_rows(generator, dataset.groups, dataset.cell, rows, counts)
        dataset = _encoded_on(dataset, index)
        labels = dataset.labels[index]
    else:
        size = defense.source_rows or setup.recipe.rows
        # Rows that were held out to measure the cost are made up for by repeats.
        index = np.resize(generator.permutation(rows), size)
        index = index[np.argsort(dataset.cell[index], kind="stable")]
        draw = Draw(*jax.device_put((index.astype(np.int32), dataset.labels[index])))
        draw = draw if defense.rows is None else defense.rows(keys[0], draw, setup.data)
        order = generator.permutation(len(draw.index))
        index, labels = np.asarray(draw.index)[order], np.asarray(draw.labels)[order]
    return setup.trainer.release(Picked(dataset, index, labels, setup.recipe, defense, keys[1:])), index


def train_unprotected(setup: Setup, rows: np.ndarray) -> Release:
    """What the owner would otherwise ship."""
    index, keys = setup.generator("unprotected").permutation(rows), jax.random.split(setup.key("unprotected"), 3)
    return setup.trainer.release(
        Picked(setup.dataset, index, setup.dataset.labels[index], setup.recipe, NO_DEFENSE, keys)
    )


def try_hand_over(setup: Setup) -> None:
    """Train a small model and write it, so that a fault there shows before the long work and not after it."""
    if setup.trainer.network is not None and not setup.trainer.settings["own"]:
        return
    dataset, index = setup.dataset, trial_rows(setup.dataset, 0)
    recipe, keys = replace(setup.recipe, epochs=1), jax.random.split(setup.key("trial"), 3)
    release = setup.trainer.release(Picked(dataset, index, dataset.labels[index], recipe, NO_DEFENSE, keys))
    with tempfile.TemporaryDirectory() as folder:
        write_share(Path(folder) / "share", release, dataset, {}, None)


def _encoded_on(dataset: Dataset, index: np.ndarray) -> Dataset:
    """The proof needs an encoder that has seen no rows but the equalized ones."""
    dataset = replace(dataset, target=dataset.target and dataset.target.fitted_on(index))
    if dataset.table is None or dataset.rows is None:
        return dataset
    keep = [group.column for group in dataset.groups if group.column in dataset.columns]
    encoder = fit_encoder(dataset.table, list(dataset.columns), dataset.rows[index], keep=keep)
    return replace(dataset, x=encoder.transform(dataset.table, dataset.rows), encoder=encoder)
