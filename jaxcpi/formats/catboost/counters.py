"""CatBoost's counters: the rows of each category, of which prediction needs only a ratio's place among some borders."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

_SIZES = np.unique(np.rint(np.append(np.arange(32), 32 * 1.15 ** np.arange(130)))).astype(np.int64)
_LARGEST_DENOMINATOR = 1024


def users_of(stored: dict[str, Any], identifier: str) -> list[dict[str, Any]]:
    return [each for each in stored["features_info"].get("ctrs", ()) if each["identifier"] == identifier]


def coarsest(
    identifier: str, cells: np.ndarray, denominator: int, users: Sequence[dict[str, Any]]
) -> tuple[np.ndarray, int]:
    """Small numbers that send every category down the same branches. Doing it again changes nothing."""
    kind = json.loads(identifier)["type"]
    if kind in ("Counter", "FeatureFreq"):
        return _frequencies(cells, denominator, users)
    if kind not in ("Borders", "Buckets") or not len(cells):
        return cells, denominator
    distinct, index = np.unique(cells, axis=0, return_inverse=True)
    while ((smaller := _scaled_down(kind, distinct, users)) != distinct).any():
        distinct = smaller
    return distinct[index.ravel()], denominator


def _places(hits: np.ndarray, totals: Any, user: dict[str, Any]) -> np.ndarray:
    """How many borders lie below each ratio, in CatBoost's own float32 steps."""
    keys = ("prior_numerator", "prior_denomerator", "shift", "scale")
    above, below, shift, scale = (np.float32(user[key]) for key in keys)
    ratio = (hits.astype(np.float32) + above) / (np.asarray(totals, np.float32) + below)
    return np.searchsorted(np.array(user["borders"], np.float32), (ratio + shift) * scale)


def _branches(kind: str, cells: np.ndarray, users: Sequence[dict[str, Any]]) -> np.ndarray:
    found = np.zeros((len(cells), len(users)), int)
    for place, user in enumerate(users):
        border = user["target_border_idx"]
        hits = cells[:, border] if kind == "Buckets" else cells[:, border + 1 :].sum(axis=1)
        found[:, place] = _places(hits, cells.sum(axis=1), user)
    return found


def _scaled_down(kind: str, cells: np.ndarray, users: Sequence[dict[str, Any]]) -> np.ndarray:
    result, wanted, totals = cells.copy(), _branches(kind, cells, users), cells.sum(axis=1)
    waiting = np.arange(len(cells))
    for size in _SIZES:
        if not len(waiting := waiting[totals[waiting] > size]):
            break
        tried = np.rint(cells[waiting] * (size / totals[waiting, None])).astype(cells.dtype)
        fits = (_branches(kind, tried, users) == wanted[waiting]).all(axis=1) & (tried.sum(axis=1) < totals[waiting])
        result[waiting[fits]], waiting = tried[fits], waiting[~fits]
    return result


def _frequencies(cells: np.ndarray, denominator: int, users: Sequence[dict[str, Any]]) -> tuple[np.ndarray, int]:
    """All share one denominator. A category that the counter lacks counts as 0."""

    def branches(counts: np.ndarray, total: int) -> list[tuple[int, ...]]:
        return list(zip([0] * len(counts), *(_places(counts, total, user).tolist() for user in users), strict=True))

    distinct, index = np.unique(np.append(0, cells), return_inverse=True)
    wanted = branches(distinct, denominator)
    for size in range(1, min(denominator, _LARGEST_DENOMINATOR) + 1):
        least = {key: count for count, key in reversed(list(enumerate(branches(np.arange(size + 1), size))))}
        if least.keys() >= set(wanted) and least[wanted[index[0]]] == 0:
            return np.array([least[key] for key in wanted], cells.dtype)[index[1:]].reshape(cells.shape), size
    return cells, denominator
