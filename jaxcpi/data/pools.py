"""Splitting a table's rows into disjoint pools. A customer's rows always stay together."""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxcpi.data.units import Units


class Pools(NamedTuple):
    """Row numbers. In an audit, the last three take turns in their roles."""

    test: np.ndarray
    queries: np.ndarray
    """No shadow trains on these, or the attack would learn from memorized rows, which victims do not have."""
    shadows: np.ndarray
    selection: np.ndarray
    victims: np.ndarray


ROLES = ("shadows", "selection", "victims")
BLOCKS = {role: (2 * place, 2 * place + 1) for place, role in enumerate(ROLES)}
"""Those pools are cut in halves, and a fleet may draw from any two of the six. By the fleet's name."""
BLOCKS |= {f"blocks {a} and {b}": (a, b) for a, b in combinations(range(6), 2) if (a, b) not in BLOCKS.values()}
FEWEST_ROWS = 50
"""What each cell needs for an audit. It leaves 4 rows to the smallest pool and 14 to each fleet."""
_TEST, _QUERIES, _MOST_QUERIES = 0.08, 0.08, 600
_ONE_WAY = (0.12, 0.08, 0.32, 0.16, 0.32)


def split_pools(
    generator: np.random.Generator,
    cell: np.ndarray,
    y: np.ndarray,
    crossed: bool = True,
    customers: np.ndarray | None = None,
) -> Pools:
    """Give each pool its share of every cell, and of every class within a cell as nearly as the counts allow.

    Pools that are ``crossed`` have one size, so that their draws repeat rows equally often. Else the selection pool
    has half as many rows as the other two.
    """
    if customers is not None:
        first = (units := Units(customers)).among(np.arange(len(y)))
        pools = split_pools(generator, cell[first], _customer_classes(customers, y)[first], crossed)
        return Pools(*(units.rows_of(generator, first[pool]) for pool in pools))
    parts_by_pool: list[list[np.ndarray]] = [[] for _ in Pools._fields]
    for value in np.unique(cell):
        rows = generator.permutation(np.flatnonzero(cell == value))
        rows = rows[np.argsort(_spread(generator, y[rows]), kind="stable")]
        queries = min(_QUERIES, _MOST_QUERIES / len(rows))
        shares = (_TEST, queries, *[(1 - _TEST - queries) / 3] * 3) if crossed else _ONE_WAY
        ends = np.round(np.cumsum(shares)[:-1] * len(rows)).astype(int)
        for parts, part in zip(parts_by_pool, np.split(rows, ends), strict=True):
            parts.append(part)
    return Pools(*(generator.permutation(np.concatenate(parts)) for parts in parts_by_pool))


def hold_out(
    generator: np.random.Generator, cell: np.ndarray, y: np.ndarray, share: float, customers: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows to train on and rows to test on, both with the table's own mix of cells and classes."""
    if customers is not None:
        first = Units(customers).among(np.arange(len(y)))
        held = hold_out(generator, cell[first], _customer_classes(customers, y)[first], share)[1]
        held = np.isin(customers, customers[first[held]])
        return np.flatnonzero(~held), np.flatnonzero(held)
    order = np.lexsort((generator.random(len(y)), y, cell))
    held = np.diff(np.floor(np.arange(len(y) + 1) * share + generator.random())) > 0
    return np.sort(order[~held]), np.sort(order[held])


def apart(fleet: str, among: Iterable[str]) -> tuple[str, ...]:
    """The fleets that share no row with this one."""
    return tuple(other for other in among if not set(BLOCKS[other]) & set(BLOCKS[fleet]))


def rows_of(
    pools: Pools, fleet: str, cell: np.ndarray, y: np.ndarray, customers: np.ndarray | None = None
) -> np.ndarray:
    if fleet in ROLES:
        return getattr(pools, fleet)  # type: ignore[no-any-return]
    if customers is not None:
        first = rows_of(Pools(*map(Units(customers).among, pools)), fleet, cell, _customer_classes(customers, y))
        return np.flatnonzero(np.isin(customers, customers[first]))
    halved = ((getattr(pools, ROLES[block // 2]), block % 2) for block in BLOCKS[fleet])
    return np.concatenate([rows[np.lexsort((y[rows], cell[rows]))][half::2] for rows, half in halved])


def _customer_classes(customers: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each row, a number for the rarest class among its customer's rows."""
    rarity = np.argsort(np.argsort(-np.bincount(y), kind="stable"))[y]
    rarest = np.zeros(customers.max() + 1, int)
    np.maximum.at(rarest, customers, rarity)
    return rarest[customers]


def _spread(generator: np.random.Generator, y: np.ndarray) -> np.ndarray:
    """A place in [0, 1) for each row, such that every class is spread evenly."""
    place = np.empty(len(y))
    for value in np.unique(y):
        members = np.flatnonzero(y == value)
        place[members] = (np.arange(len(members)) + generator.random()) / len(members)
    return place
