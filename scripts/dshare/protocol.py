"""The paper's way of scoring a defense: its split, its attack networks, and an attacker who is unaware."""

import time
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxcpi.attacks.queries import choose_queries
from jaxcpi.attacks.toggle import toggled
from jaxcpi.attacks.views import Viewer, Viewing
from jaxcpi.data.band import joint_classes, spread_rates
from jaxcpi.defenses.arena import Arena, OwnShadows
from jaxcpi.defenses.race import Aim, RaceConfig, RaceInfo, Rules
from jaxcpi.defenses.race_setup import FIT_STEPS, static_attacker
from jaxcpi.defenses.registry import load_defense
from jaxcpi.fleet.draw import make_data, make_pool
from jaxcpi.fleet.fleet import chunk_size, stream_hardened, stream_trained
from jaxcpi.fleet.gradients import logits_of
from jaxcpi.fleet.mesh import count, default_mesh, join, select, split
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense, Recipe
from jaxcpi.fleet.train import Job, Member, make_members
from jaxcpi.models.mlp import MLP, Params
from jaxcpi.study.session.defense_choice import DefenseChoice, build, choose
from jaxcpi.verdict.auc import leak_auc
from jaxcpi.verdict.utility import task_aucs
from scripts.dshare.attackers import on_aligned, on_sorted, papers_attacks, ridge_scores
from scripts.dshare.scenarios import Scenario, Size, load

_SPLIT = np.array([10_000, 25_000]) / 45_211
_TEST_ROWS = 3000
# The paper gives the rate alone. Adam at that rate is so noisy that no attack reads even an undefended target.
_PLAIN_DESCENT = optax.sgd(0.1)


class Line(NamedTuple):
    """One point of a figure, or one row of a table."""

    name: str
    defense: str
    strength: float | None = None
    settings: tuple[tuple[str, Any], ...] = ()
    full: bool = False
    """Whether each round of a race trains both sides as long as their first training did (Appendix B)."""


def full_race(recipe: Recipe) -> dict[str, int]:
    return {"defender_steps": recipe.rows * recipe.epochs // recipe.batch_size, "attacker_steps": FIT_STEPS}


def paper_choice(line: Line, scenario: Scenario, size: Size) -> DefenseChoice:
    """The line's defense, with the paper's settings wherever the defense has them."""
    paper = {"shadows": size.shadows, "queries": size.queries, "kernel_width": scenario.kernel_width, "references": 100}
    if line.full:
        paper |= full_race(Recipe(rows=size.rows, epochs=size.epochs))
    known = {field.name for field in fields(load_defense(line.defense).Settings)}
    settings = {name: value for name, value in paper.items() if name in known} | dict(line.settings)
    if "references" in settings:
        settings["references"] = settings["references"] * size.shadows // Size.shadows
    return choose(line.defense, line.strength, settings)


@partial(jax.jit, static_argnums=0)
def _answers(model: MLP, fleet: Params, x: Array) -> Array:
    return jax.lax.map(lambda params: jax.nn.softmax(logits_of(model, params, x)), fleet)


class Split:
    """One division of the table between provider and adversary, with the fleets that all its lines share."""

    def __init__(self, scenario: Scenario, size: Size, number: int) -> None:
        self.scenario, self.size, self.dataset = scenario, size, load(scenario, size)
        dataset, generator = self.dataset, np.random.default_rng([size.seed, number])
        cuts = np.round(_SPLIT * len(dataset.y)).astype(int)
        self.target_rows, own_rows, theirs = np.split(generator.permutation(len(dataset.y)), cuts)
        self.test, (self.asked, self.adversary_rows) = own_rows[:_TEST_ROWS], np.split(theirs, [size.queries])
        self.keys = jax.random.split(jax.random.key(generator.integers(2**31)), 5)
        self.targets = make_members(spread_rates(generator, dataset.bands, max(size.cases, size.informed_cases)))
        self.shadows = make_members(spread_rates(generator, dataset.bands, size.shadows))
        self.probes = choose_queries(
            generator, dataset.x, dataset.y, dataset.inside(0), self.asked, dataset.secret_inputs(0)
        )
        start = size.seed if size.shared_start else None
        recipe = Recipe(model=MLP(size.hidden), rows=size.rows, epochs=size.epochs, start=start)
        if scenario.logistic:
            # The coefficient 1.0 is read as scikit-learn's, which is set against the sum of the rows' losses.
            recipe = replace(recipe, model=MLP(()), optimizer=_PLAIN_DESCENT, l2=1 / size.rows)
        data = make_data(dataset.x, dataset.y, dataset.cell)
        self.arena = Arena(dataset=dataset, data=data, rows=own_rows, recipe=recipe, mesh=default_mesh())
        self._adversarys_arena = replace(self.arena, rows=self.adversary_rows, own_shadows=OwnShadows())
        self._trained: dict[tuple[str, int], Params] = {}
        self._attackers: dict[str, tuple[RaceConfig, ...]] = {}

    def _target_job(self, defense: Defense) -> Job:
        return Job(
            self.keys[3], self.arena.data, make_pool(self.arena.data, self.target_rows), self.arena.recipe, defense
        )

    def _shadow_job(self, defense: Defense = NO_DEFENSE) -> Job:
        pool = make_pool(self.arena.data, self.adversary_rows, bootstrap=True)
        return Job(self.keys[0], self.arena.data, pool, self.arena.recipe, defense)

    def _train(self, job: Job, members: Member) -> Params:
        mesh = self.arena.mesh
        return join(stream_trained(job, members, chunk_size(job, mesh, self.size.cases), mesh))

    def _harden(self, job: Job, members: Member, trained: Params) -> tuple[Params, Any]:
        return join(stream_hardened(job, members, [trained], self.arena.mesh))  # type: ignore[no-any-return]

    def _unhardened(self, choice: DefenseChoice, job: Job, cases: int) -> tuple[Member, Params]:
        members, name = select(self.targets, slice(cases)), choice.identity if job.defense.changes_training else "plain"
        if (name, cases) not in self._trained:
            self._trained[name, cases] = self._train(job, members)
        return members, self._trained[name, cases]

    @cached_property
    def _adversary_fleet(self) -> tuple[Params, float]:
        """The shadows, and the CPU seconds that one took. The targets have compiled the program by now."""
        start = time.process_time()
        fleet = self._train(self._shadow_job(), self.shadows)
        return fleet, (time.process_time() - start) / self.size.shadows

    def _halves(self) -> Iterator[tuple[Member, Params]]:
        """As many shadows in all, from two halves of the adversary's rows. Each half is about a target's pool."""
        for half, members in enumerate(split(self.shadows, self.size.shadows // 2)):
            job, pool = self._shadow_job(), make_pool(self.arena.data, self.adversary_rows[half::2])
            yield members, self._train(job._replace(key=jax.random.fold_in(job.key, half), pool=pool), members)

    def _attacker(self, access: str) -> tuple[RaceConfig, ...]:
        """Whichever read undefended targets better, on splits 1000 to 1007: halves for weights, and not for queries."""
        model, band = self.arena.recipe.model, self.dataset.bands
        queries = jnp.asarray(self.dataset.x[self.asked]) if access == "queries" else None
        rules = Rules(model=model, kernel_width=self.scenario.kernel_width, aligned=self.size.shared_start)

        def course(members: Member, fleet: Params) -> RaceConfig:
            classes = joint_classes(band, np.asarray(members.rates))
            seen, network = static_attacker(self.keys[1], rules, fleet, classes, band[0].classes, queries)
            return RaceConfig(rules, Aim(task=0.0), True, seen, network, queries)

        if access not in self._attackers:
            fleets = self._halves() if queries is None else [(self.shadows, self._adversary_fleet[0])]
            self._attackers[access] = tuple(course(*own) for own in fleets)
        return self._attackers[access]

    def _measures(self, members: Member, targets: Params, info: Any, access: str) -> dict[str, Any]:
        rates, band, labels = np.asarray(members.rates[:, 0]), self.dataset.bands[0], self.dataset.y[self.test]
        answers = np.asarray(_answers(self.arena.recipe.model, targets, self.dataset.x[self.test]))
        found = papers_attacks(self.keys[1], self._attacker(access), targets, rates, band, self.arena.mesh) | {
            "accuracy": np.mean(answers.argmax(axis=-1) == labels),
            "majority_accuracy": np.bincount(labels).max() / len(labels),
            "task_auc": np.mean(task_aucs(answers, labels)),
        }
        if isinstance(info, RaceInfo):
            # What the simulated attacker gives to the true class, as the first round begins and as the last one does.
            first, last = info.attacker_belief[:, 0], [own[~np.isnan(own)][-1] for own in info.attacker_belief]
            found |= {"first_belief": np.mean(first), "last_belief": np.mean(last)}
            found |= {"last_sureness": np.mean(np.abs(np.array(last) - 1 / band.classes))}
        return found

    def score(self, line: Line, access: str, timed: bool) -> dict[str, float]:
        """Means over this split's cases. ``cpu_seconds`` is what it takes to defend one model, without compiling."""
        arena, choice = replace(self.arena, access=access), paper_choice(line, self.scenario, self.size)
        built = build(self.keys[2], arena, choice)
        job = self._target_job(built.defense)
        members, trained = self._unhardened(choice, job, self.size.cases)
        if timed:
            self._harden(job, *select((members, trained), slice(self.arena.mesh.size)))
        start = time.process_time()
        targets, info = self._harden(job, members, trained)
        hardening = (time.process_time() - start) / count(members)
        means = self._measures(members, targets, info, access)
        if timed:
            # The lines share their trained shadows, so those are counted at their measured price, and the rest redone.
            kept = OwnShadows(trained=arena.own_shadows.trained)
            start = time.process_time()
            jax.block_until_ready(build(self.keys[2], replace(arena, own_shadows=kept), choice).defense)
            setup = time.process_time() - start + built.details.get("trained_shadows", 0) * self._adversary_fleet[1]
            means["cpu_seconds"] = setup + hardening
        return {name: float(value) for name, value in means.items()}

    def score_informed(self, line: Line, access: str) -> dict[str, float]:
        """Also the AUCs of three ridge regressions, for a defense that only hardens weights.

        The unaware one learns from undefended shadows. The others take some shadows through the defense: as the
        adversary rebuilds it on its own rows and with its own seed, or as the owner built it, which is private.
        """
        choice, recipe = paper_choice(line, self.scenario, self.size), self.arena.recipe
        owners = build(self.keys[2], replace(self.arena, access=access), choice).defense
        job = self._target_job(owners)
        members, trained = self._unhardened(choice, job, self.size.informed_cases)
        targets, info = self._harden(job, members, trained)
        view = toggled if access == "queries" else on_aligned if self.size.shared_start else on_sorted
        viewing = Viewing(self.keys[1], Viewer((view,), recipe.model), self.probes)

        def ridge_auc(defense: Defense, shadows: int) -> float:
            some, fleet = select((self.shadows, self._adversary_fleet[0]), slice(shadows))
            fleet = self._harden(self._shadow_job(defense), some, fleet)[0]
            scores = ridge_scores(viewing, fleet, some.rates[:, 0], targets, self.arena.mesh)
            return leak_auc(scores, np.asarray(members.rates[:, 0]), self.dataset.bands[0])

        means = self._measures(members, targets, info, access) | {
            "unaware_auc": ridge_auc(NO_DEFENSE, self.size.shadows)
        }
        if owners.harden is not None:
            rebuilt = build(self.keys[4], replace(self._adversarys_arena, access=access), choice).defense
            means["rebuilt_auc"] = ridge_auc(rebuilt, self.size.informed_shadows)
            means["given_auc"] = ridge_auc(owners, self.size.informed_shadows)
        return {name: float(value) for name, value in means.items()}
