"""Simulated tables that hold the partner's rows, and the training sets that a defense makes of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxcpi.attacks.membership import paired_memberships
from jaxcpi.data.band import spread_rates
from jaxcpi.fleet.draw import Draw, pool_for
from jaxcpi.fleet.mesh import alone, select
from jaxcpi.fleet.train import Job, Member, make_members, source_rows
from jaxcpi.study.partner.rows import PartnerRows, table_size
from jaxcpi.study.session.defense_choice import FittedDefense

_call = jax.jit(lambda function, *arguments: function(*arguments))


class TrainingSets(NamedTuple):
    """The rows of a fleet's models."""

    name: str
    members: Member
    index: np.ndarray  # type: ignore[assignment]
    """[draws, rows]"""
    labels: np.ndarray

    def trained_on(self, rows: np.ndarray) -> np.ndarray:
        """[models, rows]: how often each model met each of ``rows``. A row that repeats there shares its count."""
        size = max(self.index.max(), rows.max(initial=0)) + 1
        counts = np.stack([np.bincount(own, minlength=size)[rows] for own in self.index])
        return (counts / np.bincount(rows)[rows])[np.asarray(self.members.draw)]  # type: ignore[no-any-return]


def sets_across_band(partner: PartnerRows, built: FittedDefense, role: str, models: int, run: int = 0) -> TrainingSets:
    """One table for each of the attacker's ``shadows`` or ``victims``, at values that cover the bands."""
    make = _selected_from_whole_table if built.choice.has_proof else _drawn_from_pool
    name = f"partner {partner.attack} {partner.secret} {role} {run} of {models}"
    return _stacked(name, *make(partner, built, role, models, run))


def reference_sets(partner: PartnerRows, built: FittedDefense, models: int) -> TrainingSets:
    """Training sets like the shared model's: of its size, from the whole table, and drawn without replacement.

    Each of the partner's rows is put into half of them, in the place of a row of its own cell.
    """
    plan, dataset, name = partner.plan, partner.plan.dataset, f"partner references {partner.secret} of {models}"
    generator, others, size = plan.generator(name), _other_rows(partner), table_size(plan, built)
    draws = []
    for number, chosen in enumerate(paired_memberships(generator, models // 2, len(partner.index))):
        if (proof := built.choice.proof) is not None:
            index = _planted(
                generator, dataset.cell, proof.select(generator, dataset, others, size), partner.index[chosen]
            )
            draws.append(_labeled(partner, index))
        else:
            table = _planted(generator, dataset.cell, generator.permutation(others)[:size], partner.index[chosen])
            draws.append(_defended(partner, built, table, f"{name} {number}"))
    return _stacked(name, make_members(np.tile([group.rate for group in dataset.groups], (len(draws), 1))), draws)


def _selected_from_whole_table(
    partner: PartnerRows, built: FittedDefense, role: str, models: int, run: int
) -> tuple[Member, list[Draw]]:
    """Under a proof, only the partner's rows depend on the secret. So all models may share the other rows."""
    plan, dataset, proof, purpose = partner.plan, partner.plan.dataset, built.choice.proof, f"partner {role} {run}"
    assert proof is not None
    generator, others, size = plan.generator(purpose), _other_rows(partner), table_size(plan, built)
    if len(dataset.groups) > 1:
        # At the real table's size, raking would refuse an extreme simulated table as it would the real one.
        size = min(size, len(dataset.y) - 1)
    members = make_members(spread_rates(generator, dataset.bands, models))
    job = Job(
        plan.key(purpose), plan.data, pool_for(dataset.groups, plan.data, others), replace(plan.recipe, rows=size)
    )
    by_cell, draws = _by_cell(dataset.cell, others), []
    for place in range(models):
        index = np.array(proof.select(generator, dataset, _table(generator, partner, job, members, place), size))
        # A table at another value must repeat real rows. The selection fits in the real table, so it need not.
        for cell, places in _by_cell(dataset.cell[index], np.flatnonzero(~np.isin(index, partner.index))).items():
            index[places] = np.resize(generator.permutation(by_cell[cell]), len(places))
        draws.append(_labeled(partner, index))
    return members, draws


def _drawn_from_pool(
    partner: PartnerRows, built: FittedDefense, role: str, models: int, run: int
) -> tuple[Member, list[Draw]]:
    """Without a proof, an attack could learn the quirks of shared rows. So the audit's disjoint pools are used."""
    plan, purpose = partner.plan, f"partner {role} {run}"
    twins, generator = role == "victims", plan.generator(purpose)
    job, members = plan.fleet_plan(role, built.defense, models, run, twins)
    tables = (_table(generator, partner, job, members, place) for place in range(0, models, 2 if twins else 1))
    return members, [_defended(partner, built, table, f"{purpose} {number}") for number, table in enumerate(tables)]


def _table(generator: np.random.Generator, partner: PartnerRows, job: Job, members: Member, place: int) -> np.ndarray:
    drawn = np.asarray(alone(source_rows)(job, select(members, place)).index)
    return _planted(generator, partner.plan.dataset.cell, drawn, partner.index)


def _planted(generator: np.random.Generator, cell: np.ndarray, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``table`` in random order, with ``rows`` in the place of others from the same cells, as far as it has such."""
    table = generator.permutation(table)
    places, replaced = _by_cell(cell[table], np.arange(len(table))), np.zeros(len(table), bool)
    for own, count in zip(*np.unique(cell[rows], return_counts=True), strict=True):
        replaced[places.get(own, rows[:0])[:count]] = True
    return generator.permutation(np.concatenate([rows, table[~replaced]])[: len(table)])


def _defended(partner: PartnerRows, built: FittedDefense, table: np.ndarray, purpose: str) -> Draw:
    draw = _labeled(partner, table[np.argsort(partner.plan.dataset.cell[table], kind="stable")])
    if built.defense.rows is None:
        return draw
    return Draw(*map(np.asarray, _call(built.defense.rows, partner.plan.key(purpose), draw, partner.plan.data)))  # type: ignore[arg-type]


def _labeled(partner: PartnerRows, index: np.ndarray) -> Draw:
    labels = partner.plan.dataset.labels.copy()
    labels[partner.index] = partner.labels
    return Draw(index.astype(np.int32), labels[index])  # type: ignore[arg-type]


def _other_rows(partner: PartnerRows) -> np.ndarray:
    return np.setdiff1d(np.arange(len(partner.plan.dataset.y)), partner.index)


def _by_cell(cell: np.ndarray, rows: np.ndarray) -> dict[int, np.ndarray]:
    rows = rows[np.argsort(cell[rows], kind="stable")]
    cells, starts = np.unique(cell[rows], return_index=True)
    return dict(zip(cells.tolist(), np.split(rows, starts[1:]), strict=False))


def _stacked(name: str, members: Member, draws: Sequence[Draw]) -> TrainingSets:
    """Raking may select a row more or less. A fleet has one size, so such sets are cut to the shortest."""
    size = min(len(draw.index) for draw in draws)
    return TrainingSets(
        name, members, *(np.stack([part[:size] for part in parts]) for parts in zip(*draws, strict=True))
    )
