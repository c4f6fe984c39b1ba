"""How a budget of queries is spent, and how the replica is trained."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from jaxcpi.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Extraction:
    """The settings of Algorithm 1 of Karmakar and Basu. The ratios and the growth are those of their Appendix G."""

    initial: int | None = None
    """n₀, the random queries that come first. By default 7% of the budget, or ten per class if that is more."""
    rounds: int = 14
    growth: float = 1.02
    """α: each round asks this many times as much as the one before."""
    gradient_ratio: float = 0.8
    """γ₁: the share of the uncertain rows that entropy-gradient sampling keeps."""
    loss_ratio: float = 0.8
    """γ₂: the share of those that loss sampling keeps."""
    prepare: bool | None = None
    """Whether to turn a pool of images into sketches.

    By default this depends on the first answers, and a pool that is not turned into sketches is augmented for a fully
    connected replica. With False, only the pool's own rows are queried.
    """
    l2: float = 0.02
    """A logistic replica adds ``l2 / 2`` times its squared norm to the summed loss."""
    epochs: int = 5
    """Any other replica makes this many passes over the answers in each round, and four times as many in the last."""
    learning_rate: float = 5e-3

    def __post_init__(self) -> None:
        check_count("rounds", self.rounds, 1, 1000)
        check_count("epochs", self.epochs, 1, 1000)
        if self.initial is not None:
            check_count("initial", self.initial, 1)
        for name, most in {"growth": 2, "gradient_ratio": 1, "loss_ratio": 1, "l2": 1e6, "learning_rate": 10}.items():
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 < float(value) <= most):
                raise InputError(f"{name} must be above 0 and at most {most:g}, not {value!r}.")
        if self.prepare not in (None, True, False):
            raise InputError(f"prepare must be True, False or None, not {self.prepare!r}.")

    def first_queries(self, budget: int, classes: int) -> int:
        return min(budget, self.initial or max(math.ceil(0.07 * budget), min(10 * classes, budget // 3)))

    def round_sizes(self, queries: int) -> list[int]:
        """Growing batches that add up to exactly ``queries``."""
        shares = np.cumsum(float(self.growth) ** np.arange(self.rounds))
        sizes = np.diff(np.rint(queries * (shares / shares[-1])), prepend=0)
        return [int(size) for size in sizes if size]


def check_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        allowed = f"of at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")
