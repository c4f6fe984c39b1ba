"""One table, dealt into pools and put on the device, with everything that fleets trained on it share."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Key

from jaxcpi.attacks.queries import Queries, choose_queries
from jaxcpi.data.band import spread_rates
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.pools import Pools, deal
from jaxcpi.defenses.arena import Arena
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, level_repeats, make_data, make_pool
from jaxcpi.fleet.mesh import default_mesh
from jaxcpi.fleet.recipe import Defense, Recipe
from jaxcpi.fleet.train import Job, Member, plan, training_rows
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import MLP
from jaxcpi.progress import Progress, silent
from jaxcpi.study.choice import Built, Choice, build
from jaxcpi.study.settings import Settings, Sizes
from jaxcpi.study.store import Store, no_store

_QUERIES = 1000
_FEWEST_QUERIES = 100


@dataclass(frozen=True, eq=False)
class Lab:
    dataset: Dataset
    settings: Settings
    progress: Progress = silent
    store: Store = no_store
    mesh: Mesh = field(default_factory=default_mesh)
    cache: dict[Any, Any] = field(default_factory=dict)
    """Fleets and fitted attacks that several defenses share."""

    def key(self, purpose: str) -> Key[Array, ""]:
        return _derive_key(np.uint32(self.settings.seed), np.uint32(zlib.crc32(purpose.encode())))  # type: ignore[no-any-return]

    def generator(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, zlib.crc32(purpose.encode())])

    @property
    def access(self) -> str:
        return "queries" if self.settings.estimator is not None else self.settings.access

    @cached_property
    def sizes(self) -> Sizes:
        return self.settings.sizes(len(self.dataset.y), images=self.dataset.x.ndim > 2)

    @cached_property
    def data(self) -> Data:
        return make_data(self.dataset.x, self.dataset.y, self.dataset.cell)

    @cached_property
    def pools(self) -> Pools:
        return deal(self.generator("pools"), self.dataset.cell, self.dataset.y)

    @cached_property
    def recipe(self) -> Recipe:
        settings, classes = self.settings, len(self.dataset.classes)
        network = CNN if self.dataset.x.ndim > 2 else MLP
        usual = (
            network(classes=classes) if settings.hidden is None else network(hidden=settings.hidden, classes=classes)
        )
        return Recipe(
            model=usual if settings.model is None else _checked(settings.model, self.dataset),
            rows=self.sizes.rows,
            epochs=self.sizes.epochs,
            batch_size=settings.batch_size,
            learning_rate=float(settings.learning_rate),
        )

    @cached_property
    def queries(self) -> tuple[Queries, ...]:
        """One set for each secret."""
        dataset, generator = self.dataset, self.generator("queries")
        count = max(_FEWEST_QUERIES, min(_QUERIES, 2 * _QUERIES // len(dataset.classes)))
        return tuple(
            choose_queries(
                generator, dataset.x, dataset.y, dataset.inside(s), self.pools.queries, dataset.secret_inputs(s), count
            )
            for s in range(len(dataset.groups))
        )

    def build(self, choice: Choice, rows: np.ndarray | None = None) -> Built:
        """Set a defense up on the owner's rows, which by default are the victims'."""
        arena = Arena(
            dataset=self.dataset,
            data=self.data,
            rows=self.pools.victims if rows is None else rows,
            pools=tuple(self.pools),
            recipe=self.recipe,
            mesh=self.mesh,
            access=self.access,
            quick=self.settings.quick,
            progress=self.progress,
            cache=self.cache,
        )
        return build(self.key("defense"), arena, choice)

    def fleet_plan(self, role: str, defense: Defense, run: int = 0) -> tuple[Job, Member]:
        """The ``shadows``, ``selection`` or ``victims`` of an audit. A later ``run`` has fresh models."""
        purpose, twins = f"{role} {run}", role == "victims"
        pool = make_pool(self.data, getattr(self.pools, role), len(self.dataset.groups), bootstrap=role == "shadows")
        draws = -(-getattr(self.sizes, role) // (2 if twins else 1))
        rates = spread_rates(self.generator(purpose), self.dataset.bands, draws)
        job = Job(self.key(purpose), self.data, pool, self.recipe, defense)
        # A defense that picks a subset, as equalize does, sets the mix itself. Leveling would then follow a rate that
        # its models never see, and put a leak into them.
        if training_rows(job) == (defense.source_rows or self.recipe.rows):
            job = job._replace(pool=level_repeats(pool, self.dataset.bands))
        return job, plan(rates, twins)


def _checked(model: Any, dataset: Dataset) -> nn.Module:
    """Refuse a module that the fleet cannot train, before it fails deep inside a compiled program."""
    if not isinstance(model, nn.Module):
        raise InputError(
            f"model= takes a flax.linen.Module, not a {type(model).__name__}. "
            "Give a scikit-learn model as estimator=, and wrap an NNX module in flax.nnx.bridge.to_linen."
        )
    try:
        hash(model)
        out, variables = jax.eval_shape(model.init_with_output, jax.random.key(0), dataset.x[:2])
        jax.eval_shape(model.apply, {"params": variables["params"]}, dataset.x[:2])
    except Exception as error:
        raise InputError(
            f"The model cannot be applied to rows of shape {list(dataset.x.shape[1:])} with its parameters alone, "
            f"without random keys or other state, and with hashable fields ({type(error).__name__}: {error})."
        ) from error
    if getattr(out, "shape", None) != (2, len(dataset.classes)):
        raise InputError(f"The model must return one logit for each of the {len(dataset.classes)} classes.")
    return model


@jax.jit
def _derive_key(seed: np.uint32, purpose: np.uint32) -> Key[Array, ""]:
    return jax.random.fold_in(jax.random.key(seed), purpose)
