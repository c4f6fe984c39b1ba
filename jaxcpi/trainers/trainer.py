"""What a trainer is: it makes many releases for a fleet, or one to hand over."""

from typing import Any, NamedTuple, Protocol

import flax.linen as nn
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Key

from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.recipe import Defense, Recipe
from jaxcpi.fleet.store import Store
from jaxcpi.fleet.train import Job, Member
from jaxcpi.formats.release import Release
from jaxcpi.models.mlp import Params
from jaxcpi.progress import Progress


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
    name: str
    """Of its checkpoints."""
    defense: str
    """The defense's name and settings."""
    noun: str
    """What progress calls its models."""
    largest: int
    """The size of the study's largest fleet, so that all can share one compiled program."""
    undefended: Params | None
    """``Releases.trained`` of the same order without the defense, if that was made."""
    mesh: Mesh
    store: Store
    progress: Progress


class Releases(NamedTuple):
    """A fleet of releases, as far as an attacker can read them. Every array has a leading axis over the models."""

    given: list[Any]
    """For each of ``Order.asked``: the answers, or the weights that ``Trainer.network`` answers with."""
    trained: Params | None = None
    """Weights before any hardening."""
    info: Any = None
    """What the defense recorded while it hardened each model."""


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
    generator: np.random.Generator


class Trainer(Protocol):
    @property
    def cost(self) -> str:
        """Which of the usual sizes suit it: ``table``, ``images`` or ``estimator``."""

    @property
    def network(self) -> nn.Module | None:
        """The network that its fleets' weights belong to, if they have any."""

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
