"""Statements: the one stored number among thousands that tells the rate, as it is or through a logit or a square.

The search is forward stepwise regression. It is written once, for NumPy's arrays, on which it runs in double precision
and needs no compiling, and for JAX's, on which it is a pure function.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxcpi.attacks.attack import Attack, Cuts, Rates, Seen, Weights
from jaxcpi.attacks.features import on_host
from jaxcpi.attacks.queries import Queries

Numbers = Float[np.ndarray, "models numbers"]
_CANDIDATES = 128
_MOST_TERMS = 8
_DEGREE = 4
_COLUMNS_AT_ONCE = 2048
_FARTHEST = 6


def stored_numbers(seen: Seen, queries: Queries) -> Float[Array, " numbers"]:
    """All of a network's weights, in one vector. For any other release, its trainer supplies this view."""
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(seen.params)])


class Scales(NamedTuple):
    """Some columns, each standardized and as a rank among the shadows. A rank undoes any monotone function."""

    columns: np.ndarray
    ordered: Numbers
    """The shadows' values in those columns, sorted."""

    def __call__(self, numbers: Numbers) -> Float[np.ndarray, "models 2*columns"]:
        x, known = _floats(numbers[:, self.columns]), self.ordered
        xp = x.__array_namespace__()
        if xp is np:
            ranks = np.column_stack([_ranks(*pair) for pair in zip(x.T, known.T, strict=True)])
        else:
            ranks = jax.vmap(_ranks, 1, 1)(x, known)
        standard = (x - known.mean(axis=0)) / _above_zero(known.std(axis=0))
        return xp.hstack([standard.clip(-_FARTHEST, _FARTHEST), ranks * 12**0.5])  # type: ignore[no-any-return]


def _floats(array: Any) -> Any:
    return array.astype(float if isinstance(array, np.ndarray) else jnp.result_type(float))


def _above_zero(array: Any) -> Any:
    return array.clip(1e-300 if array.dtype == np.float64 else 1e-30, None)


def _ranks(values: Any, ordered: Any) -> Any:
    """Each value's mid-rank among ``ordered``, from −½ to ½, interpolated between neighbors."""
    xp = ordered.__array_namespace__()
    middles = (xp.searchsorted(ordered, ordered, side="left") + xp.searchsorted(ordered, ordered, side="right")) / 2
    return xp.interp(values, ordered, middles / len(ordered) - 0.5)


def _curves(rates: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.vander((rates - known.mean()) / max(known.std(), 1e-12), min(_DEGREE, len(np.unique(known)) - 1) + 1)


def _polynomial_basis(rates: Any) -> Any:
    """Orthonormal polynomials in the rates. Degrees that so few distinct rates cannot tell apart are zero."""
    xp = rates.__array_namespace__()
    basis = xp.linalg.qr(xp.vander((rates - rates.mean()) / rates.std().clip(1e-12), _DEGREE + 1, increasing=True))[0]
    return xp.where(xp.arange(basis.shape[1]) <= (xp.diff(xp.sort(rates)) > 0).sum(), basis, 0)


def _candidates(numbers: Any, rates: Any) -> Scales:
    """The columns that a polynomial in the rate explains best, after their outliers are clipped."""
    xp, basis, fits = numbers.__array_namespace__(), _polynomial_basis(rates), []
    at_once = _COLUMNS_AT_ONCE if xp is np else numbers.shape[1]
    for start in range(0, numbers.shape[1], at_once):
        x = _floats(numbers[:, start : start + at_once])
        x -= x.mean(axis=0)
        reach = 2 * xp.abs(x).mean(axis=0)
        x = x.clip(-reach, reach)
        x -= x.mean(axis=0)
        fits.append(((basis.T @ x) ** 2).sum(axis=0) / _above_zero((x**2).sum(axis=0)))
    columns = xp.sort(xp.argsort(-xp.concatenate(fits), stable=True)[:_CANDIDATES])
    return Scales(columns, xp.sort(_floats(numbers[:, columns]), axis=0))


class CurveTerms(NamedTuple):
    scales: Scales
    slope: np.ndarray


def fit(key: Key[Array, ""], views: Any, rates: Rates, cuts: Cuts = None, weights: Weights = None) -> CurveTerms:
    """Add the term that helps most, for as long as it helps more than the best of so many would by chance.

    All shadows count alike: ``weights`` is not used.
    """
    if on_host((views, rates)):
        return _stepwise(np.asarray(views), np.asarray(rates))
    with jax.default_matmul_precision("highest"):
        return _stepwise_on_device(views, rates)  # type: ignore[no-any-return]


def _stepwise(numbers: Any, rates: Any) -> CurveTerms:
    xp, rates, models = numbers.__array_namespace__(), _floats(rates), len(rates)
    scales = _candidates(numbers, rates)
    terms = scales(numbers)
    terms -= terms.mean(axis=0)
    target, by_chance = rates - rates.mean(), 2 * np.log(20 * numbers.shape[1])
    left, rest, going, chosen, used = terms, target, xp.asarray(models >= 4), [], []
    for step in range(max(min(_MOST_TERMS, models // 4), 1)):
        sizes = (left**2).sum(axis=0)
        gains = xp.where(sizes > 1e-8 * models, (rest @ left) ** 2 / _above_zero(sizes), 0)
        best = gains.argmax()
        going &= gains[best] > 0
        if step:
            going &= gains[best] * models >= by_chance * (rest @ rest + 1e-6 * target @ target)
        chosen.append(best)
        used.append(going.copy())
        # A traced program cannot stop early, so it takes its remaining steps and does not use them.
        if xp is np and not going:
            break
        direction = left[:, best] / xp.sqrt(_above_zero(sizes[best]))
        rest, left = rest - direction * (direction @ rest), left - xp.outer(direction, direction @ left)
    picks = (xp.arange(terms.shape[1])[:, None] == xp.stack(chosen)) & xp.stack(used)
    return CurveTerms(scales, picks @ xp.linalg.lstsq(terms @ picks, target)[0])


_stepwise_on_device = jax.jit(_stepwise)


def score(state: CurveTerms, views: Any) -> Float[np.ndarray, " models"]:
    if on_host((state, views)):
        return _score(state, views)
    with jax.default_matmul_precision("highest"):
        return _score_on_device(state, views)  # type: ignore[no-any-return]


def _score(state: CurveTerms, views: Any) -> Float[np.ndarray, " models"]:
    return state.scales(views) @ state.slope


_score_on_device = jax.jit(_score)


class Suspect(NamedTuple):
    """The stored number that the rate explains best among the shadows, and the polynomial that was fitted to it."""

    column: int
    scales: Scales
    form: int
    """0 for standard units, and 1 for ranks."""
    rates: np.ndarray
    curve: np.ndarray

    def explained(self, numbers: Numbers, rates: np.ndarray) -> float:
        """The share of the number's variance among other models that the same curve accounts for."""
        values = self.scales(numbers)[:, self.form]
        misses = ((values - _curves(rates, self.rates) @ self.curve) ** 2).mean()
        return float(max(1 - misses / values.var(), 0)) if values.var() > 1e-12 else 0.0

    @property
    def two_sided(self) -> bool:
        """Whether the curve turns, as a variance does at one half, so that it gives two rates and not one."""
        along = _curves(np.sort(self.rates), self.rates) @ self.curve
        return bool(abs(along[-1] - along[0]) < 0.5 * np.ptp(along))


def suspect(numbers: Numbers, rates: np.ndarray) -> Suspect:
    scales, basis = _candidates(numbers, rates), _curves(rates, rates)
    terms = scales(numbers)
    curves, spreads = np.linalg.lstsq(basis, terms)[0], terms.var(axis=0)
    explained = np.where(spreads > 1e-12, 1 - (terms - basis @ curves).var(axis=0) / np.maximum(spreads, 1e-12), 0)
    # Among equally good numbers, prefer the simplest to explain: one that rises linearly with the rate.
    line = (rates - rates.mean()) @ terms / (len(rates) * rates.std() * np.sqrt(np.maximum(spreads, 1e-12)))
    form, place = divmod(best := int(np.argmax(explained + 0.01 * line**2 + 1e-7 * line)), len(scales.columns))
    alone = Scales(scales.columns[[place]], scales.ordered[:, [place]])
    return Suspect(int(scales.columns[place]), alone, form, rates, curves[:, best])


ATTACK = Attack(stored_numbers, fit, score)  # type: ignore[arg-type]
