"""What a trainer is: it makes many releases for a fleet, or one to hand over."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import flax.linen as nn
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import Array, Key

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.fleet.recipe import Defense, Recipe
from jaxcpi.fleet.store import Store
from jaxcpi.fleet.train import Job, Member
from jaxcpi.formats.place import Place
from jaxcpi.formats.release import Release
from jaxcpi.models.mlp import Params
from jaxcpi.progress import Progress

PUBLIC_SEED = 0
"""What all models start from where the attacker knows the seed. It has nothing to do with the seed that picks rows."""


class Survey(NamedTuple):
    """What a trainer's releases hold."""

    views: tuple[str, ...]
    """What attacks can read from one: see ``attacks.table.Entry``."""
    place: Callable[[int], Place]
    """Names a column of ``Releases.numbers``."""
    known_seed: bool | None
    """None if the seed makes no difference."""
    constants: Mapping[Place, float]
    """The numbers that are the same whatever the rows, such as settings. No attack can see what these tell."""
    unread: tuple[str, ...] = ()
    """Parts that no attack reads."""
    carried: tuple[str, ...] = ()
    """Sentences on what every release has from other rows than its own, each with the way out."""
    notes: tuple[str, ...] = ()


class Asked(NamedTuple):
    """Rows to put to every release of a fleet."""

    x: Any
    """Encoded, as [variants, rows, ...]."""
    source: np.ndarray
    """[variants, rows]: the rows themselves, and then those that each variant takes ``column`` from."""
    column: str | None = None


class Order(NamedTuple):
    """One fleet to make."""

    job: Job
    members: Member
    asked: list[Asked]
    whole: bool
    """Whether the attacker gets the whole release, and not just its answers."""
    name: str
    """Of its checkpoints."""
    defense: str
    """The defense's name and settings."""
    noun: str
    """What progress calls its models."""
    undefended: Params | None
    """``Releases.trained`` of the same order without the defense, if that was made."""
    mesh: Mesh
    store: Store
    progress: Progress


class Releases(NamedTuple):
    """A fleet of releases, as far as an attacker can read them. Every array has a leading axis over the models."""

    given: list[Any]
    """For each of ``Order.asked``: the answers, or the weights that ``Trainer.network`` answers with."""
    numbers: np.ndarray
    """All stored numbers that line up from one release to the next."""
    trained: Params | None = None
    """Weights before any hardening."""
    info: Any = None
    """What the defense recorded while it hardened each model."""
    refitted: int = 0
    """How many models' influence steps fell short, so that they were fitted in full."""


class Picked(NamedTuple):
    """The training set of the one model that is handed over."""

    dataset: Dataset
    """With the encoder that is handed over too."""
    index: np.ndarray  # type: ignore[assignment]
    labels: np.ndarray
    recipe: Recipe
    defense: Defense
    keys: Key[Array, "3"]
    """For the order of rows, for training and for hardening."""


class Trainer(Protocol):
    @property
    def cost(self) -> str:
        """Which of the usual sizes suit it: ``table``, ``images`` or ``estimator``."""

    @property
    def network(self) -> nn.Module | None:
        """The network that its fleets' weights belong to, if they have any."""

    @property
    def survey(self) -> Survey: ...

    @property
    def settings(self) -> dict[str, Any]:
        """For the report: ``model``, ``estimator``, ``own`` and ``hidden``."""

    @property
    def contents(self) -> list[np.ndarray]:
        """What its models see of the table besides the encoded rows. It ties checkpoints to a job."""

    def check(self, defense: Defense, proof: bool) -> None:
        """Refuse a defense that it cannot train through."""

    def fleet(self, order: Order) -> Releases: ...

    def release(self, picked: Picked) -> Release: ...


def cells_of(dataset: Dataset) -> list[np.ndarray]:
    """An estimator's ``contents``. A pipeline may get the raw columns, which hold more than their encoding."""
    table, columns = dataset.table, list(dataset.columns)
    return [] if table is None else [pd.util.hash_pandas_object(table.frame[columns], index=False).to_numpy()]


def check_for_estimator(defense: Defense, proof: bool) -> None:
    # Under a proof, hardening only clears untrained weights, which an estimator does not have.
    if defense.update is not None or defense.inputs is not None or (defense.harden is not None and not proof):
        raise InputError("This defense works inside a neural network's training. With an estimator, use equalize.")
