"""One of the paper's setups: its fleets under either protocol, and the attacks on them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.serialization import msgpack_restore, msgpack_serialize
from scipy.special import softmax

from jaxcpi.attacks import probes
from jaxcpi.attacks.deepsets import Adversary, train_adversary
from jaxcpi.attacks.layers import layers_of
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.defenses.unlearn import Settings as Unlearning
from jaxcpi.defenses.unlearn import UnlearnInfo, unlearn
from jaxcpi.fleet.draw import make_pool
from jaxcpi.fleet.fleet import chunk_size, stream_defended
from jaxcpi.fleet.gradients import logits_of
from jaxcpi.fleet.mesh import count, default_mesh, join, select
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import Member
from jaxcpi.models.mlp import Params
from jaxcpi.study.audit.plan import AuditPlan, plan_of
from jaxcpi.study.session.defense_choice import DefenseChoice, choose
from jaxcpi.study.session.settings import StudySettings
from scripts.unlearning.setups import DATASETS, NETWORKS, SIZES, Size

PROTOCOLS = ("fixed", "fresh")
"""``fixed`` is the paper's: all shadows and victims of a class train on one data set. ``fresh`` is the audit's."""

NONE = choose("none")
_TEST_ROWS = 1000
_AT_ONCE = 16


class Run(NamedTuple):
    data: Path
    out: Path
    size: str
    seed: int


class Models(NamedTuple):
    params: Params
    classes: np.ndarray
    """0 for the world with the lower rate, and 1 for the other."""


@dataclass(frozen=True, eq=False)
class Bench:
    name: str
    run: Run
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def size(self) -> Size:
        return SIZES[self.run.size][self.name.split()[0]]

    @cached_property
    def plan(self) -> AuditPlan:
        size, network = self.size, NETWORKS[self.name.split()[0]]
        settings = StudySettings(
            seed=self.run.seed, rows=size.rows, epochs=size.epochs, quick=self.run.size == "quick", **network
        )
        return plan_of(DATASETS[self.name](self.run.data, size.source_rows), settings, crossed=False)

    def fleet(
        self,
        role: str,
        protocol: str,
        choice: DefenseChoice = NONE,
        *,
        share: float = 1,
        among: np.ndarray | None = None,
    ) -> Models:
        """``share`` of the size's shadows or victims, in alternating classes, on the rows that ``among`` marks.

        Fleets are kept under ``out``, so that experiments share them and a run can carry on.
        """
        models = 2 * max(4, round(share * getattr(self.size, role) / 2))
        classes = np.arange(models, dtype=np.int32) % 2
        marks = None if among is None else hashlib.sha256(among).hexdigest()
        name = repr((self.name, self.size[:2], self.size.source_rows, self.run.seed, choice.identity, marks))
        path = self.run.out / "fleets" / f"{role}-{protocol}-{hashlib.sha256(name.encode()).hexdigest()[:16]}.msgpack"
        if not path.exists() or count(params := msgpack_restore(path.read_bytes())) < models:
            params = self._train(role, protocol, self._defense(choice), classes, among)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".part").write_bytes(msgpack_serialize(params))
            path.with_suffix(".part").replace(path)
        return Models(select(params, slice(models)), classes)

    def _defense(self, choice: DefenseChoice) -> Defense:
        if choice.identity not in self.cache:
            self.cache[choice.identity] = self.plan.build(Runtime(), choice).defense
        return self.cache[choice.identity]

    def _train(self, role: str, protocol: str, defense: Defense, classes: np.ndarray, among: Any) -> Params:
        plan, number = self.plan, np.arange(len(classes), dtype=np.int32)
        rates = np.array(plan.dataset.bands[0].worlds, np.float32)[classes, None]
        job, members = plan.fleet_plan(role, defense, 1)[0], Member(number, number, rates)
        if protocol == "fixed":
            # Members with one draw number get the same rows.
            rows = np.concatenate([plan.pools.shadows, plan.pools.selection, plan.pools.victims])
            pool = make_pool(plan.data, rows if among is None else rows[among[rows]])
            job = job._replace(key=plan.key(f"fixed {self.name}"), pool=pool)
            members = Member(2 * number + (role == "victims"), classes, rates)
        size = min(chunk_size(job, default_mesh(), self.size.shadows), self.size.victims // 2)
        return join(params for params, _ in stream_defended(job, members, size, default_mesh()))

    def task_accuracy(self, params: Params) -> float:
        """The mean over the models. MNIST's test images are unchanged ones."""
        dataset, test = self.plan.dataset, self.plan.pools.test
        test = (test[~dataset.inside(0)[test]] if self.name.startswith("mnist") else test)[:_TEST_ROWS]
        x, predict = jax.device_put(dataset.x[test]), partial(_predict, self.plan.recipe.model)
        return float((in_chunks(lambda some: predict(some, x), params) == dataset.y[test]).mean())

    def adversary(self, shadows: Models, number: int = 0) -> Adversary:
        """The paper's DeepSets. Adversaries with other numbers start elsewhere."""
        views, classes = _layers(shadows.params), shadows.classes
        key = self.plan.key(f"adversary {number}")
        return train_adversary(key, views, classes, int(classes.max()) + 1, steps=self.size.adversary_steps)

    def probe_attack(self, shadows: Models) -> Callable[[Params], np.ndarray]:
        """The audit's ridge on probes. A score above 0 says class 1."""
        plan, attack = self.plan, probes.ATTACK
        viewing = Viewing(plan.key("answers"), Viewer((attack.view,), plan.recipe.model), plan.queries[0])

        def views(params: Params) -> Any:
            return join(stream_views(viewing, [params], default_mesh()))[view_name(attack.view)]

        state = attack.fit(plan.key("probes"), views(shadows.params), shadows.classes.astype(np.float32))
        return lambda params: in_chunks(partial(attack.score, state), views(params))


def in_chunks(function: Callable[[Any], Any], fleet: Any) -> Any:
    """In chunks of one size, so that fleets of any size share a compiled program."""
    models = count(fleet)
    starts = range(0, models, _AT_ONCE)
    return select(join(function(select(fleet, np.arange(at, at + _AT_ONCE) % models)) for at in starts), slice(models))


def logits(adversary: Adversary, params: Params) -> np.ndarray:
    return in_chunks(partial(_judge_each, adversary), params)


def outputs(adversary: Adversary, params: Params) -> np.ndarray:
    """The paper's Y, for each model."""
    return softmax(logits(adversary, params), axis=1)


def log_odds(adversary: Adversary, params: Params) -> np.ndarray:
    return np.diff(logits(adversary, params))[:, 0]


def unlearned(params: Params, adversaries: list[Adversary], step: float = 1.0) -> tuple[Params, UnlearnInfo]:
    """Each model after Algorithm 1 against the adversary at its place in the list, or against the only one."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *adversaries)
    pairs = params, select(stacked, np.arange(count(params)) % len(adversaries))
    return in_chunks(partial(_unlearn_each, Unlearning(learning_rate=step, rounds=100)), pairs)


_layers = jax.jit(jax.vmap(layers_of))


@partial(jax.jit, static_argnums=0)
def _predict(model: Any, fleet: Params, x: Any) -> Any:
    return jax.lax.map(lambda params: logits_of(model, params, x).argmax(axis=1), fleet)


@jax.jit
def _judge_each(adversary: Adversary, fleet: Params) -> Any:
    return jax.lax.map(adversary.judge, fleet)


@jax.jit
def _unlearn_each(settings: Unlearning, pairs: tuple[Params, Adversary]) -> tuple[Params, UnlearnInfo]:
    return jax.lax.map(lambda pair: unlearn(pair[0], pair[1].judge, settings), pairs)
