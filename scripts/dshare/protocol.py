"""The paper's way of scoring a defense: its split, its attack networks, and an attacker who is unaware."""

import time
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcpi.data.band import joint_classes, spread_rates
from jaxcpi.defenses.arena import Arena, OwnShadows
from jaxcpi.defenses.course import static_attacker
from jaxcpi.defenses.race import Aim, Course, Rules, race_view, respond
from jaxcpi.defenses.table import load_defense
from jaxcpi.fleet.draw import make_data, make_pool
from jaxcpi.fleet.fleet import chunk_size, stream_hardened, stream_trained
from jaxcpi.fleet.gradients import logits_of
from jaxcpi.fleet.mesh import default_mesh, join, map_chunks, select, split
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense, Recipe
from jaxcpi.fleet.train import Job, Member, plan
from jaxcpi.models.mlp import MLP, Params
from jaxcpi.study.choice import Choice, build, choose
from jaxcpi.verdict.utility import task_aucs
from scripts.dshare.scenarios import Scenario, Size, load

_SPLIT = np.array([10_000, 25_000]) / 45_211
_TEST_ROWS = 3000
_REFIT_STEPS = 10


class Line(NamedTuple):
    """One point of a figure, or one row of a table."""

    name: str
    defense: str
    strength: float | None = None
    settings: tuple[tuple[str, Any], ...] = ()


def paper_choice(line: Line, scenario: Scenario, size: Size) -> Choice:
    """The line's defense, with the paper's settings wherever the defense has them."""
    paper = {"shadows": size.shadows, "queries": size.queries, "kernel_width": scenario.kernel_width, "references": 100}
    known = {field.name for field in fields(load_defense(line.defense).Settings)}
    settings = {name: value for name, value in paper.items() if name in known} | dict(line.settings)
    if "references" in settings:
        settings["references"] = settings["references"] * size.shadows // Size.shadows
    return choose(line.defense, line.strength, settings)


def _judge(shared: tuple[Array, Course, Array], targets: Params) -> dict[str, Array]:
    key, course, test = shared

    def one(params: Params) -> dict[str, Array]:
        view = race_view(course.rules.model, params, course.queries)
        refitted, effective = respond(key, course.attacker, view, course)
        return {
            "responsive": refitted.logits(view[None])[0].argmax(),
            "static": course.attacker.logits(view[None])[0].argmax(),
            "effective_shadows": effective,
            "answers": jax.nn.softmax(logits_of(course.rules.model, params, test)),
        }

    return jax.lax.map(one, targets)


class Split:
    """One division of the table between provider and adversary, with the fleets that all its lines share."""

    def __init__(self, scenario: Scenario, size: Size, number: int) -> None:
        self.scenario, self.size, self.dataset = scenario, size, load(scenario, size)
        dataset, generator = self.dataset, np.random.default_rng([size.seed, number])
        cuts = np.round(_SPLIT * len(dataset.y)).astype(int)
        self.target_rows, own_rows, self.adversary_rows = np.split(generator.permutation(len(dataset.y)), cuts)
        self.test, self.asked = own_rows[:_TEST_ROWS], self.adversary_rows[: size.queries]
        self.keys = jax.random.split(jax.random.key(generator.integers(2**31)), 4)
        self.targets = plan(spread_rates(generator, dataset.bands, -(-size.cases // size.splits)))
        self.shadows = plan(spread_rates(generator, dataset.bands, size.shadows))
        recipe = Recipe(model=MLP(size.hidden), rows=size.rows, epochs=size.epochs)
        if scenario.logistic:
            # The coefficient 1.0 is read as scikit-learn's, which is set against the sum of the rows' losses.
            recipe = replace(recipe, model=MLP(()), learning_rate=0.1, l2=1 / size.rows)
        data = make_data(dataset.x, dataset.y, dataset.cell)
        self.arena = Arena(dataset=dataset, data=data, rows=own_rows, recipe=recipe, mesh=default_mesh())
        self._trained: dict[str, Params] = {}
        self._attackers: dict[str, Course] = {}

    def _job(self, key: Array, rows: np.ndarray, defense: Defense = NO_DEFENSE) -> Job:
        return Job(key, self.arena.data, make_pool(self.arena.data, rows), self.arena.recipe, defense)

    def _train(self, job: Job, members: Member) -> Params:
        mesh = self.arena.mesh
        return join(stream_trained(job, members, chunk_size(job, mesh, self.size.shadows), mesh))

    @cached_property
    def _adversary_fleet(self) -> tuple[Params, float]:
        """The shadows, and the CPU seconds that one took. The targets have compiled the program by now."""
        start = time.process_time()
        fleet = self._train(self._job(self.keys[0], self.adversary_rows), self.shadows)
        return fleet, (time.process_time() - start) / self.size.shadows

    def _attacker(self, access: str) -> Course:
        if access not in self._attackers:
            model, band = self.arena.recipe.model, self.dataset.bands
            queries = jnp.asarray(self.dataset.x[self.asked]) if access == "queries" else None
            classes = joint_classes(band, np.asarray(self.shadows.rates))
            seen, network = static_attacker(
                self.keys[1], model, self._adversary_fleet[0], classes, band[0].classes, queries
            )
            rules = Rules(model=model, attacker_steps=_REFIT_STEPS, kernel_width=self.scenario.kernel_width)
            self._attackers[access] = Course(rules, Aim(task=0.0), True, seen, network, queries)
        return self._attackers[access]

    def score(self, line: Line, access: str, timed: bool) -> dict[str, float]:
        """Means over this split's cases. ``cpu_seconds`` is what it takes to defend one model, without compiling."""
        arena, choice = replace(self.arena, access=access), paper_choice(line, self.scenario, self.size)
        built, mesh = build(self.keys[2], arena, choice), arena.mesh
        job = self._job(self.keys[3], self.target_rows, built.defense)
        name = choice.identity if built.defense.changes_training else "plain"
        if name not in self._trained:
            self._trained[name] = self._train(job, self.targets)
        if timed:
            few = slice(mesh.size)
            list(stream_hardened(job, select(self.targets, few), [select(self._trained[name], few)], mesh))
        start = time.process_time()
        targets = join(params for params, _ in stream_hardened(job, self.targets, [self._trained[name]], mesh))
        hardening = (time.process_time() - start) / len(self.targets.rates)

        shared, size = (self.keys[1], self._attacker(access), self.dataset.x[self.test]), 5 * mesh.size
        found = join(map_chunks(_judge, shared, split(targets, size), size, mesh))
        truth, labels = joint_classes(self.dataset.bands, np.asarray(self.targets.rates)), self.dataset.y[self.test]
        means = {
            "responsive_success": np.mean(found["responsive"] == truth),
            "static_success": np.mean(found["static"] == truth),
            "effective_shadows": np.mean(found["effective_shadows"]),
            "accuracy": np.mean(found["answers"].argmax(axis=-1) == labels),
            "majority_accuracy": np.bincount(labels).max() / len(labels),
            "task_auc": np.mean(task_aucs(found["answers"], labels)),
        }
        if timed:
            # The lines share their trained shadows, so those are counted at their measured price, and the rest redone.
            kept = OwnShadows(trained=arena.own_shadows.trained)
            start = time.process_time()
            jax.block_until_ready(build(self.keys[2], replace(arena, own_shadows=kept), choice).defense)
            setup = time.process_time() - start + built.details.get("trained_shadows", 0) * self._adversary_fleet[1]
            means["cpu_seconds"] = setup + hardening
        return {name: float(value) for name, value in means.items()}
