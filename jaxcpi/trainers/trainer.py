"""What a trainer is: it makes many releases for a fleet, or one to hand over."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import flax.linen as nn
import numpy as np
import pandas as pd
from jaxtyping import Array, Key

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.fleet.influence.approximate import Approximation
from jaxcpi.fleet.recipe import Defense, Recipe
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import Job, Member
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.release import Release
from jaxcpi.models.mlp import Params
from jaxcpi.trainers.sizes import SizePreset

if TYPE_CHECKING:
    from jaxcpi.trainers.old_model import OldModel

PUBLIC_SEED = 0
"""What all models start from where the attacker knows the seed. It has nothing to do with the seed that picks rows."""


class ReleaseInfo(NamedTuple):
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
    violations: tuple[str, ...] = ()
    """Sentences on what every release takes from rows other than its own, which voids a proof. Each names a remedy."""
    notes: tuple[str, ...] = ()
    replaces: "OldModel | None" = None
    """The owner's model whose place a release is to take, if jaxcpi can run it."""


class QueryRows(NamedTuple):
    """Rows to put to every release of a fleet."""

    x: Any
    """Encoded, as [variants, rows, ...]."""
    source: np.ndarray
    """[variants, rows]: the rows themselves, and then those that each variant takes ``column`` from."""
    column: str | None = None


class FleetRequest(NamedTuple):
    """One fleet to make."""

    job: Job
    members: Member
    asked: list[QueryRows]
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
    runtime: Runtime


class Releases(NamedTuple):
    """A fleet of releases, as far as an attacker can read them. Every array has a leading axis over the models."""

    given: list[Any]
    """For each of ``FleetRequest.asked``: the answers, or the weights that ``Trainer.network`` answers with."""
    numbers: np.ndarray
    """All stored numbers that line up from one release to the next."""
    trained: Params | None = None
    """Weights before any hardening."""
    info: Any = None
    """What the defense recorded while it hardened each model."""
    refitted: int = 0
    """How many models' influence steps fell short, so that they were fitted in full."""


class TrainingSet(NamedTuple):
    """The training set of the one model that is handed over."""

    dataset: Dataset
    """With the encoder that is handed over too."""
    index: np.ndarray  # type: ignore[assignment]
    labels: np.ndarray
    recipe: Recipe
    defense: Defense
    keys: Sequence[Key[Array, ""]]
    """For the order of rows, for training and for hardening."""


class ShadowRequest(NamedTuple):
    """A fleet to store: first the ``references``, which are trained in full, and then the approximated models."""

    job: Job
    total: int
    references: int
    approximation: Approximation
    defense: str
    """Its name."""
    generator: np.random.Generator
    """For the models' rates."""
    runtime: Runtime


class ShadowChunk(NamedTuple):
    params: Params
    rates: np.ndarray
    reference: np.ndarray
    """-1 for a model that was trained in full. Else the model whose weights it started from, which may be itself."""
    status: np.ndarray
    """How each approximation's solve ended. Where it failed, the model was trained instead."""
    steps: np.ndarray | None = None
    """For convex models, which all end at their optimum: how many steps each took."""


class Capabilities(NamedTuple):
    """What a trainer can do. Callers ask this, and never which trainer they have."""

    gradient_steps: bool = False
    """Whether it trains by epochs of gradient steps, so that an optimizer and the defenses of networks apply."""
    hand_over_can_fail: bool = True
    """Whether writing a model involves the owner's code or a converter, so that it is tried before the long work."""
    stored_network: nn.Module | None = None
    """The network whose weights ``shadows`` yields. None if its fleets cannot be stored."""
    checkpoints_are_weights: bool = False
    """Whether a stored fleet's file can stand in for its checkpoints."""
    linear_optimum: bool = False
    """Whether its models are logistic or ridge regressions at their optimum, whose leak has a closed form."""


class Trainer(Protocol):
    @property
    def sizes(self) -> SizePreset: ...

    @property
    def capabilities(self) -> Capabilities: ...

    @property
    def network(self) -> nn.Module | None:
        """The network that its fleets' weights belong to, if they have any."""

    @property
    def release_info(self) -> ReleaseInfo: ...

    @property
    def settings(self) -> dict[str, Any]:
        """For the report: ``model``, ``estimator``, ``own`` and ``hidden``."""

    @property
    def contents(self) -> list[np.ndarray]:
        """What its models see of the table besides the encoded rows. It ties checkpoints to a job."""

    def check(self, defense: Defense, proof: bool) -> None:
        """Refuse a defense that it cannot train through."""

    def fleet(self, request: FleetRequest) -> Releases: ...

    def release(self, training_set: TrainingSet) -> Release: ...

    def shadows(self, request: ShadowRequest) -> Iterator[ShadowChunk]:
        """Called only if it has a ``stored_network``."""


def cells_of(dataset: Dataset) -> list[np.ndarray]:
    """An estimator's ``contents``. A pipeline may get the raw columns, which hold more than their encoding."""
    table, columns = dataset.table, list(dataset.columns)
    return [] if table is None else [pd.util.hash_pandas_object(table.frame[columns], index=False).to_numpy()]


def check_for_estimator(defense: Defense, proof: bool) -> None:
    # Under a proof, hardening only clears untrained weights, which an estimator does not have.
    if defense.update is not None or defense.inputs is not None or (defense.harden is not None and not proof):
        raise InputError("This defense works inside a neural network's training. With an estimator, use equalize.")
