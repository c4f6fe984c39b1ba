"""Dealing a table's rows into pools that never overlap."""

from typing import NamedTuple

import numpy as np


class Pools(NamedTuple):
    """Row numbers. The attacker has ``queries``, ``shadows`` and ``selection``; the owner has the other two."""

    test: np.ndarray
    queries: np.ndarray
    """No shadow trains on these, or the attack would learn from memorized rows, which victims do not have."""
    shadows: np.ndarray
    selection: np.ndarray
    victims: np.ndarray


# Shadows and victims get pools of one size, so that their draws repeat rows equally often.
SHARES = Pools(test=0.12, queries=0.08, shadows=0.32, selection=0.16, victims=0.32)  # type: ignore[arg-type]

FEWEST_ROWS = 50
"""What each cell needs for an audit. It leaves 4 rows to the smallest pool and 16 to the victims."""


def deal(generator: np.random.Generator, cell: np.ndarray, y: np.ndarray) -> Pools:
    """Give each pool its share of every cell, and of every class within a cell as nearly as the counts allow."""
    hands: list[list[np.ndarray]] = [[] for _ in SHARES]
    for value in np.unique(cell):
        rows = generator.permutation(np.flatnonzero(cell == value))
        rows = rows[np.argsort(_spread(generator, y[rows]), kind="stable")]
        ends = np.round(np.cumsum(SHARES)[:-1] * len(rows)).astype(int)
        for hand, part in zip(hands, np.split(rows, ends), strict=True):
            hand.append(part)
    return Pools(*(generator.permutation(np.concatenate(hand)) for hand in hands))


def _spread(generator: np.random.Generator, y: np.ndarray) -> np.ndarray:
    """A place in [0, 1) for each row, such that every class is spread evenly."""
    place = np.empty(len(y))
    for value in np.unique(y):
        members = np.flatnonzero(y == value)
        place[members] = (np.arange(len(members)) + generator.random()) / len(members)
    return place
