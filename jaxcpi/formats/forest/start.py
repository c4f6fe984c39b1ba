"""Moving a boosted model's starting score, as a rule the label's mean, into its trees so that no leaf shows it.

A leaf is 0 if no training row reached it, or under L1 regularization. Adding the start to such a tree would leave it
there exactly, as the tree's most repeated value. So the start goes to a tree without such leaves. If the best tree has
one, the start is split at random between two trees. Leaves that no row can ever reach are given other values.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Leaves(NamedTuple):
    values: np.ndarray
    """[leaves, outputs]"""
    reachable: np.ndarray


def with_start(trees: Sequence[Leaves], start: np.ndarray) -> dict[int, np.ndarray] | None:
    """The new leaf values of the trees that change, by their place. None if every tree would show the start."""
    zeros = [~tree.values.any(axis=1) for tree in trees]
    fitting = [
        (count, place)
        for place, (tree, zero) in enumerate(zip(trees, zeros, strict=True))
        if (count := (zero & tree.reachable).sum()) < min(len(trees), 2) and zero.size > 1 and not zero.all()
    ]
    if not fitting:
        return None
    count, host = min(fitting)
    values, spare = trees[host].values.copy(), zeros[host] & ~trees[host].reachable
    # The seed must not follow from the cleaned file, and this one needs the leaves as they were.
    generator = np.random.default_rng(int.from_bytes(hashlib.sha256(values.tobytes() + start.tobytes()).digest()))
    filled = values[~zeros[host]]
    values[spare] = generator.uniform(filled.min(axis=0), filled.max(axis=0), values[spare].shape)
    if not count:
        return {host: values + start}
    part, other = generator.uniform(0.2, 0.8), int(host == 0)
    return {host: values + part * start, other: trees[other].values + (1 - part) * start}
