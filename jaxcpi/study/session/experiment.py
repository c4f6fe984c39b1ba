"""The science that all fleets of one study share: the data, the trainer, the sizes and the seed."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Key

from jaxcpi.attacks.registry import ATTACKS, attacks_for
from jaxcpi.data.dataset import Dataset
from jaxcpi.defenses.arena import Arena, OwnShadows
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, data_of
from jaxcpi.fleet.mesh import alone
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.jobs.records import FORMAT
from jaxcpi.study.session.defense_choice import DefenseChoice, FittedDefense, build
from jaxcpi.study.session.preconditions import ProofViolation, find_violations
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.trainers.registry import make_trainer
from jaxcpi.trainers.sizes import Sizes
from jaxcpi.trainers.trainer import PUBLIC_SEED, Trainer


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    dataset: Dataset
    settings: StudySettings
    trainer: Trainer
    sizes: Sizes
    recipe: Recipe
    """For a trainer without a network, it has no model, and only its number of rows counts."""
    data: Data
    own_shadows: OwnShadows = field(default_factory=OwnShadows)
    began_in_format_1: bool = False

    def key(self, purpose: str) -> Key[Array, ""]:
        return alone(_derive_key)(np.uint32(self.settings.seed), np.uint32(zlib.crc32(purpose.encode())))  # type: ignore[no-any-return]

    def keys(self, purpose: str, count: int) -> tuple[Key[Array, ""], ...]:
        """Several keys. One program derives any number, where ``jax.random.split`` compiles anew for each."""
        key = self.key(purpose)
        return tuple(alone(jax.random.fold_in)(key, np.uint32(place)) for place in range(count))

    def generator(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, zlib.crc32(purpose.encode())])

    @property
    def access(self) -> str:
        return self.settings.access

    def attacks(self, choice: DefenseChoice) -> tuple[str, ...]:
        return tuple(name for name in self._wanted(choice) if name not in self.skipped(choice))

    def skipped(self, choice: DefenseChoice) -> dict[str, str]:
        """The attacks that would have run, each with the reason why it cannot."""
        wanted = () if self.dataset.classes else self._wanted(choice)
        return {name: "it needs classes" for name in wanted if ATTACKS[name].needs_classes}

    def _wanted(self, choice: DefenseChoice) -> tuple[str, ...]:
        """A defense may be made against just the usual attacks, so one without a proof meets them all."""
        slow = self.settings.all_attacks or not (choice.has_proof or choice.name == "none")
        return attacks_for(self.access, self.trainer.release_info.views, slow)

    @cached_property
    def violations(self) -> tuple[ProofViolation, ...]:
        return find_violations(self.dataset, self.trainer.release_info)

    def require_proof(self, choice: DefenseChoice) -> None:
        """Refuse a table or a model for which the defense's proof, if it has one, does not hold."""
        if choice.proof is None:
            return
        choice.proof.check(self.dataset)
        if self.violations:
            raise InputError(f"No proof holds for this model. {self.violations[0].sentence}")

    def fit_defense(
        self, runtime: Runtime, choice: DefenseChoice, rows: np.ndarray, pools: tuple[np.ndarray, ...] = ()
    ) -> FittedDefense:
        """Set a defense up on the owner's ``rows``."""
        arena = Arena(
            dataset=self.dataset,
            data=self.data,
            rows=rows,
            pools=pools,
            recipe=self.recipe,
            mesh=runtime.mesh,
            access=self.access,
            quick=self.settings.quick,
            progress=runtime.progress,
            own_shadows=self.own_shadows,
        )
        fitted = build(self.key("defense"), arena, choice)
        self.trainer.check(fitted.defense, choice.has_proof)
        return fitted


def make_experiment(dataset: Dataset, settings: StudySettings, first_format: int = FORMAT) -> Experiment:
    """``first_format`` is that of the checkpoints in which the job began."""
    trainer = make_trainer(dataset, replace(settings.training, trees_together=first_format != 2))
    if settings.optimizer is not None and not trainer.capabilities.gradient_steps:
        raise InputError("optimizer= trains a Flax network, and this model is none.")
    sizes = settings.sizes(trainer.sizes, len(dataset.y))
    recipe = Recipe(
        model=trainer.network,
        rows=sizes.rows,
        epochs=sizes.epochs,
        batch_size=settings.batch_size,
        learning_rate=float(settings.learning_rate),
        optimizer=settings.optimizer,
        start=PUBLIC_SEED if settings.known_seed else None,
    )
    return Experiment(
        dataset=dataset,
        settings=settings,
        trainer=trainer,
        sizes=sizes,
        recipe=recipe,
        data=data_of(dataset),
        began_in_format_1=first_format == 1,
    )


def _derive_key(seed: np.uint32, purpose: np.uint32) -> Key[Array, ""]:
    return jax.random.fold_in(jax.random.key(seed), purpose)
