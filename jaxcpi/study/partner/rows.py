"""The partner's rows, and how many of them a simulated table has room for."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcpi.data.groups import row_shares, strata_of
from jaxcpi.data.pools import Pools
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.session.defense_choice import FittedDefense

KNOWN, FLIPPED, FLIPPED_SUBGROUP, MARKED = "known-rows", "flipped-labels", "flipped-subgroup", "marked-rows"


@dataclass(frozen=True, kw_only=True, eq=False)
class PartnerRows:
    """Rows that are in every simulated table, whatever the secret's value is."""

    attack: str
    plan: AuditPlan
    """Its table holds the rows as the partner wrote them. Its pools do not have them."""
    secret: int
    index: np.ndarray
    """Their places in the table. A row may repeat."""
    labels: np.ndarray
    probes: np.ndarray
    """Other rows, like the partner's, on which it also reads the model."""
    column: str | None = None
    """The input that holds the marks, or that sets the subgroup apart."""

    @property
    def inside(self) -> np.ndarray:
        return self.plan.dataset.inside(self.secret)[self.index]  # type: ignore[no-any-return]

    @property
    def sides(self) -> list[np.ndarray]:
        """Masks of the rows outside the secret's group and inside it, unless the partner has none there."""
        return [mask for mask in (~self.inside, self.inside) if mask.any()]


def without_rows(plan: AuditPlan, index: np.ndarray) -> AuditPlan:
    """The same plan, with pools from which no model can draw these rows."""
    return replace(plan, pools=Pools(*(pool[~np.isin(pool, index)] for pool in plan.pools)))


def table_size(plan: AuditPlan, built: FittedDefense) -> int:
    """The rows of a simulated table: as many as the shared model's training rows are chosen from."""
    rows, audited = len(plan.dataset.y), built.defense.source_rows or plan.recipe.rows
    if not built.choice.has_proof:
        return int(audited)
    return rows if plan.settings.rows is None else min(rows, int(audited))


def room_by_stratum(plan: AuditPlan, built: FittedDefense, secret: int) -> np.ndarray:
    """How many rows of each stratum can be the partner's, in a table at any value of the band.

    Without a proof, a band that starts near 0 would leave no room, and the partner would look harmless. So it may
    then have half of a stratum's middle share, and the tables at the lowest values hold more of the group than asked.
    """
    group = plan.dataset.groups[secret]
    low, middle, high = row_shares(group, np.array([group.band.low, group.band.middle, group.band.high]))
    least = np.minimum(low, high) if built.choice.has_proof else np.maximum(np.minimum(low, high), middle / 2)
    return np.floor(least * table_size(plan, built) + 1e-6).astype(int)  # type: ignore[no-any-return]


def spare_rows(generator: np.random.Generator, plan: AuditPlan, built: FittedDefense, secret: int) -> np.ndarray:
    """The rows that may become the partner's, in random order. Every pool keeps at least half of each cell."""
    dataset = plan.dataset
    stratum = strata_of(dataset.groups, dataset.cell)[secret]
    halves = []
    for pool in plan.pools:
        rows = generator.permutation(pool)
        rows = rows[np.argsort(dataset.cell[rows], kind="stable")]
        halves.append(rows[1::2][dataset.cell[rows[1::2]] == dataset.cell[rows[:-1:2]]])
    rows = generator.permutation(np.concatenate(halves))
    return rows[room_by_stratum(plan, built, secret)[stratum[rows]] > 0]  # type: ignore[no-any-return]


def within_room(plan: AuditPlan, built: FittedDefense, secret: int, rows: np.ndarray) -> np.ndarray:
    """The first of ``rows`` in each stratum, as many as it has room for, in the same order."""
    stratum = strata_of(plan.dataset.groups, plan.dataset.cell[rows])[secret]
    fits = np.zeros(len(rows), bool)
    for own, room in enumerate(room_by_stratum(plan, built, secret)):
        fits[np.flatnonzero(stratum == own)[:room]] = True
    return rows[fits]  # type: ignore[no-any-return]


def from_both_sides(rows: np.ndarray, inside: np.ndarray, count: int, share_inside: float = 0.5) -> np.ndarray:
    """The first ``count`` of ``rows`` at this mix. Where one side runs out, the other makes up for it."""
    members, others = rows[inside[rows]], rows[~inside[rows]]
    members = members[: max(round(share_inside * count), count - len(others))]
    return np.concatenate([others[: count - len(members)], members])


def known_rows(plan: AuditPlan, built: FittedDefense, secret: int, count: int) -> PartnerRows:
    """Random real rows, half from each side of the secret. There are fewer if the table has no room for ``count``."""
    spare = spare_rows(plan.generator(f"partner {KNOWN} {secret}"), plan, built, secret)
    index = from_both_sides(within_room(plan, built, secret, spare), plan.dataset.inside(secret), count)
    return PartnerRows(
        attack=KNOWN,
        plan=without_rows(plan, index),
        secret=secret,
        index=index,
        labels=plan.dataset.labels[index],
        probes=index[:0],
    )
