"""The one model that is handed over, trained on the real table just as the audited ones were on their draws."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.encoder import fit_encoder
from jaxcpi.data.groups import secret_columns
from jaxcpi.data.series.rebuild import SHARED_MODEL
from jaxcpi.data.weights import public_weights
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Draw
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.formats.release import Release
from jaxcpi.study.protect.series import continuation_of
from jaxcpi.study.session.defense_choice import FittedDefense
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.study.session.preconditions import last_check
from jaxcpi.trainers.trainer import TrainingSet


def train_shared(experiment: Experiment, built: FittedDefense) -> tuple[Release, TrainingSet]:
    """The model, and what it was trained on."""
    training = training_set(experiment, built, np.arange(len(experiment.dataset.y)), SHARED_MODEL)
    release = experiment.trainer.release(training)
    if built.choice.has_proof and (violations := last_check(release, experiment.dataset, training.index)):
        raise InputError(f"The model is not handed over. {violations[0].sentence}")
    return release, training


def training_set(experiment: Experiment, built: FittedDefense, rows: np.ndarray, purpose: str) -> TrainingSet:
    """One model's training set, chosen among some of the table's rows.

    A proof holds at any size, so its model gets all the rows that it allows. Any other gets as many as were audited.
    """
    dataset, defense = experiment.dataset, built.defense
    keys, generator = experiment.keys(purpose, 4), experiment.generator(purpose)
    if (proof := built.choice.proof) is not None:
        audited = defense.source_rows or experiment.recipe.rows
        size = len(rows) if experiment.settings.rows is None else min(len(rows), audited)
        if purpose == SHARED_MODEL and (continuation := continuation_of(experiment)) is not None:
            index = continuation.selection.rows
        else:
            index = proof.select(generator, dataset, rows, size)
        dataset = release_dataset(dataset, index)
        labels = dataset.labels[index]
    else:
        size = defense.source_rows or experiment.recipe.rows
        # Rows that were held out to measure the cost are made up for by repeats.
        index = np.resize(_shuffled_by_customer(generator, dataset, rows), size)
        index = index[np.argsort(dataset.cell[index], kind="stable")]
        draw = Draw(*jax.device_put((index.astype(np.int32), dataset.labels[index])))
        draw = draw if defense.rows is None else defense.rows(keys[0], draw, experiment.data)
        order = generator.permutation(len(draw.index))
        index, labels = np.asarray(draw.index)[order], np.asarray(draw.labels)[order]
    return TrainingSet(dataset, index, labels, experiment.recipe, defense, keys[1:])


def _shuffled_by_customer(generator: np.random.Generator, dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    if dataset.customers is None:
        return generator.permutation(rows)
    places = generator.permutation(dataset.customers.max() + 1)
    return rows[np.argsort(places[dataset.customers[rows]], kind="stable")]


def unprotected_set(experiment: Experiment, rows: np.ndarray, purpose: str) -> TrainingSet:
    """What the owner would otherwise train on."""
    index, keys = experiment.generator(purpose).permutation(rows), experiment.keys(purpose, 3)
    return TrainingSet(experiment.dataset, index, experiment.dataset.labels[index], experiment.recipe, NO_DEFENSE, keys)


def trial_set(experiment: Experiment, rows: np.ndarray, **changes: Any) -> TrainingSet:
    """The rows in the order given, without a defense. ``changes`` are to the recipe of a network."""
    dataset, keys, recipe = experiment.dataset, experiment.keys("trial", 3), replace(experiment.recipe, **changes)
    return TrainingSet(dataset, rows, dataset.labels[rows], recipe, NO_DEFENSE, keys)


def release_dataset(dataset: Dataset, index: np.ndarray) -> Dataset:
    """The proof needs an encoder and row weights that were worked out from no rows but the selected ones."""
    target, weights = dataset.target and dataset.target.fitted_on(index), public_weights(dataset.groups, index)
    dataset = replace(dataset, target=target, weights=weights)
    if dataset.table is None or dataset.rows is None:
        return dataset
    keep = [name for name in secret_columns(dataset.groups) if name in dataset.columns]
    encoder = fit_encoder(dataset.table, list(dataset.columns), dataset.rows[index], keep=keep)
    return replace(dataset, x=encoder.transform(dataset.table, dataset.rows), encoder=encoder)
