"""What all fleets of one study have in common."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Key

from jaxcpi.attacks.table import ATTACKS, attacks_for
from jaxcpi.data.dataset import Dataset
from jaxcpi.defenses.arena import Arena, OwnShadows
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, data_of
from jaxcpi.fleet.mesh import alone, default_mesh
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.fleet.store import Store, no_store
from jaxcpi.models.mlp import MLP
from jaxcpi.progress import Progress, silent
from jaxcpi.study.choice import Built, Choice, build
from jaxcpi.study.settings import Settings, Sizes
from jaxcpi.study.unseen import Carried, carried_into
from jaxcpi.trainers.table import make_trainer
from jaxcpi.trainers.trainer import PUBLIC_SEED, Trainer


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    dataset: Dataset
    settings: Settings
    trainer: Trainer
    sizes: Sizes
    recipe: Recipe
    """Of a trainer without a network, only its number of rows counts."""
    data: Data
    progress: Progress = silent
    store: Store = no_store
    mesh: Mesh = field(default_factory=default_mesh)
    own_shadows: OwnShadows = field(default_factory=OwnShadows)
    began_in_format_1: bool = False

    def key(self, purpose: str) -> Key[Array, ""]:
        return alone(_derive_key)(np.uint32(self.settings.seed), np.uint32(zlib.crc32(purpose.encode())))  # type: ignore[no-any-return]

    def generator(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, zlib.crc32(purpose.encode())])

    @property
    def access(self) -> str:
        return self.settings.access

    def attacks(self, choice: Choice) -> tuple[str, ...]:
        return tuple(name for name in self._wanted(choice) if name not in self.skipped(choice))

    def skipped(self, choice: Choice) -> dict[str, str]:
        """The attacks that would have run, each with the reason why it cannot."""
        wanted = () if self.dataset.classes else self._wanted(choice)
        return {name: "it needs classes" for name in wanted if ATTACKS[name].needs_classes}

    def _wanted(self, choice: Choice) -> tuple[str, ...]:
        """A defense may be made against just the usual attacks, so one without a proof meets them all."""
        slow = self.settings.all_attacks or not (choice.proof or choice.name == "none")
        return attacks_for(self.access, self.trainer.survey.views, slow)

    @cached_property
    def carried(self) -> tuple[Carried, ...]:
        return carried_into(self.dataset, self.trainer.survey)

    def require_proof(self) -> None:
        if self.carried:
            raise InputError(f"No proof holds for this model. {self.carried[0].sentence}")

    def build_on(self, choice: Choice, rows: np.ndarray, pools: tuple[np.ndarray, ...] = ()) -> Built:
        """Set a defense up on the owner's ``rows``."""
        arena = Arena(
            dataset=self.dataset,
            data=self.data,
            rows=rows,
            pools=pools,
            recipe=self.recipe,
            mesh=self.mesh,
            access=self.access,
            quick=self.settings.quick,
            progress=self.progress,
            own_shadows=self.own_shadows,
        )
        return build(self.key("defense"), arena, choice)


def set_up(dataset: Dataset, settings: Settings, progress: Progress = silent) -> Setup:
    trainer = make_trainer(dataset, settings.training)
    if settings.optimizer is not None and trainer.network is None:
        raise InputError("optimizer= trains a Flax network, and this model is none.")
    sizes = settings.sizes(trainer.cost, len(dataset.y))
    recipe = Recipe(
        model=trainer.network or MLP(classes=dataset.outputs),
        rows=sizes.rows,
        epochs=sizes.epochs,
        batch_size=settings.batch_size,
        learning_rate=float(settings.learning_rate),
        optimizer=settings.optimizer,
        start=PUBLIC_SEED if settings.known_seed else None,
    )
    data = data_of(dataset)
    return Setup(
        dataset=dataset, settings=settings, trainer=trainer, sizes=sizes, recipe=recipe, data=data, progress=progress
    )


def _derive_key(seed: np.uint32, purpose: np.uint32) -> Key[Array, ""]:
    return jax.random.fold_in(jax.random.key(seed), purpose)
