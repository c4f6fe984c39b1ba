"""The rows that a partner writes into the table: flipped labels, and marked rows that a tree will count.

Flipped labels are SNAP (Chaudhari, Abascal, Oprea, Jagielski, Tramèr and Ullman, 2023). The more real rows of the
group there are for each poisoned one, the less the poison moves the model's confidence on that group.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import row_shares
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.partner.bound import telling_probabilities
from jaxcpi.study.partner.rewrite import column_to_mark, deciding_columns, with_inputs_of, with_marks
from jaxcpi.study.partner.rows import (
    FLIPPED,
    FLIPPED_SUBGROUP,
    MARKED,
    PartnerRows,
    from_both_sides,
    spare_rows,
    table_size,
    within_room,
    without_rows,
)
from jaxcpi.study.session.defense_choice import FittedDefense

_PROBES = 1000
# SNAP's authors turn to a subgroup above this share of the rows.
_LARGE_GROUP = 0.1
_FEWEST_IN_SUBGROUP = 20
_TAIL = 0.01


def poisons(plan: AuditPlan, built: FittedDefense, secret: int, count: int) -> Iterator[PartnerRows]:
    """Each way to write ``count`` rows that suits this table."""
    dataset = plan.dataset
    if dataset.label in deciding_columns(dataset):
        ways = [swapped_inputs(plan, built, secret, count)]
    else:
        ways = [flipped_labels(plan, built, secret, count)]
        if (found := telling_subgroup(plan, built, secret, count)) is not None:
            flipped = flipped_labels(plan, built, secret, count, found[1])
            ways.append(flipped and replace(flipped, attack=FLIPPED_SUBGROUP, column=found[0]))
    return (way for way in (*ways, marked_rows(plan, built, secret, count)) if way is not None)


def flipped_labels(
    plan: AuditPlan, built: FittedDefense, secret: int, count: int, subgroup: np.ndarray | None = None
) -> PartnerRows | None:
    """Rows of the group, or of a part of it, that have its most common label and are given its rarest."""
    dataset = plan.dataset
    spare = spare_rows(plan.generator(f"partner {FLIPPED} {secret}"), plan, built, secret)
    target = _target_side(dataset, secret, spare)
    if subgroup is not None:
        target = target & subgroup
    usual = target & (dataset.y == np.bincount(dataset.y[target], minlength=1).argmax())
    if not len(sources := spare[usual[spare]]):
        return None
    index = within_room(plan, built, secret, np.resize(sources, count))
    own = without_rows(plan, index)
    unseen = np.concatenate([own.pools.queries, own.pools.test])
    return PartnerRows(
        attack=FLIPPED,
        plan=own,
        secret=secret,
        index=index,
        labels=np.full(len(index), _surprising_label(dataset, target)),
        probes=unseen[usual[unseen]][:_PROBES],
    )


def telling_subgroup(plan: AuditPlan, built: FittedDefense, secret: int, count: int) -> tuple[str, np.ndarray] | None:
    """For a large group: the yes-or-no input whose rows ``count`` flipped labels move most, by SNAP's formula.

    Among m real rows, of which a share q has the poison's label, the odds of that label are (count + qm) / (1 − q)m.
    """
    dataset, group = plan.dataset, plan.dataset.groups[secret]
    inside = dataset.inside(secret)
    sizes = row_shares(group, np.array([group.band.low, group.band.high])) @ group.mix.rising
    if dataset.encoder is None or sizes.mean() <= _LARGE_GROUP:
        return None
    x, y, best, found = dataset.x[inside], dataset.y[inside], 0.0, None
    for place, name in enumerate(dataset.encoder.input_names):
        part = x[:, place] == x[:, place].max()
        is_binary = (part | (x[:, place] == x[:, place].min())).all()
        if not is_binary or part.all() or part.sum() < max(count, _FEWEST_IN_SUBGROUP):
            continue
        other = 1 - np.bincount(y[part]).max() / part.sum()
        real = np.maximum(sizes * table_size(plan, built) * part.mean(), 1)
        shift = np.abs(np.diff(np.log(count / real + other))[0])
        if (signal := shift / np.sqrt(1 / real.mean() + 1 / count)) > best:
            best, found = signal, (name, dataset.x[:, place] == x[:, place].max())
    return found


def swapped_inputs(plan: AuditPlan, built: FittedDefense, secret: int, count: int) -> PartnerRows | None:
    """Flipped labels where the label is the secret's own: each row keeps its side, and gets the other side's inputs."""
    dataset, generator = plan.dataset, plan.generator(f"partner {FLIPPED} {secret}")
    if dataset.table is None:
        return None
    index, inside = _telling_rows(generator, plan, built, secret, count), dataset.inside(secret)
    members, others = (generator.choice(np.flatnonzero(side), len(index)) for side in (inside, ~inside))
    own = with_inputs_of(without_rows(plan, index), index, np.where(inside[index], others, members))
    return PartnerRows(
        attack=FLIPPED, plan=own, secret=secret, index=index, labels=dataset.labels[index], probes=index[:0]
    )


def marked_rows(plan: AuditPlan, built: FittedDefense, secret: int, count: int) -> PartnerRows | None:
    """Rows with a value that no real row has, one for each side. A surprising label makes a tree split them off."""
    dataset = plan.dataset
    if (column := column_to_mark(dataset)) is None:
        return None
    index = _telling_rows(plan.generator(f"partner {MARKED} {secret}"), plan, built, secret, count)
    labels = dataset.labels[index]
    if dataset.label not in deciding_columns(dataset):
        labels = np.full_like(labels, _surprising_label(dataset, np.ones(len(dataset.y), bool)))
    own = with_marks(without_rows(plan, index), index, column, dataset.inside(secret)[index])
    return PartnerRows(
        attack=MARKED, plan=own, secret=secret, index=index, labels=labels, probes=index[:0], column=column
    )


def _telling_rows(
    generator: np.random.Generator, plan: AuditPlan, built: FittedDefense, secret: int, count: int
) -> np.ndarray:
    """Rows from both sides, with more from the one whose chance of selection moves more with the secret."""
    spread = np.ptp(telling_probabilities(plan.dataset.groups[secret]), axis=0) + 1e-9
    spare = within_room(plan, built, secret, spare_rows(generator, plan, built, secret))
    return from_both_sides(spare, plan.dataset.inside(secret), count, spread[1] / spread.sum())


def _target_side(dataset: Dataset, secret: int, spare: np.ndarray) -> np.ndarray:
    """The smaller side, whose size moves most in proportion, unless the table has no room there."""
    group, inside = dataset.groups[secret], dataset.inside(secret)
    is_small = row_shares(group, np.array([group.band.middle]))[0] @ group.mix.rising <= 0.5 + 1e-9
    smaller = inside if is_small or group.within is not None else ~inside
    return smaller if smaller[spare].any() else ~smaller


def _surprising_label(dataset: Dataset, among: np.ndarray) -> np.generic:
    """The rarest class among these rows, or for a regression the far tail of the label."""
    labels = dataset.labels
    if dataset.classes:
        return labels.dtype.type(np.bincount(labels[among], minlength=len(dataset.classes)).argmin())  # type: ignore[no-any-return]
    tails = np.quantile(labels, [_TAIL, 1 - _TAIL])
    return labels.dtype.type(tails[np.abs(tails - np.median(labels[among])).argmax()])  # type: ignore[no-any-return]
