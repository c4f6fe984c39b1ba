"""Turning the attack AUC's confidence interval into a verdict, and estimating what would settle an inconclusive one."""

import math
from collections.abc import Iterable

from jaxcpi.verdict.interval import NORMAL, Uncertainty, critical_value
from jaxcpi.verdict.result import ToSettle

LEAKS, INCONCLUSIVE, NO_LEAK = "leaks", "inconclusive", "no-leak-found"
_MOST_WORTH_TRAINING = 20_000


def verdict_of(interval: tuple[float, float], tolerance: float) -> str:
    low, high = interval
    # An attack that is reliably wrong has found a leak too. One that is wrong by less than the tolerance is not acted
    # on, since its direction was chosen in advance.
    if low > 0.5 or high < 1 - tolerance:
        return LEAKS
    # A wide interval that is below the tolerance only because the attack did far worse than chance rules nothing out.
    return NO_LEAK if high < tolerance and (low + high) / 2 > 1 - tolerance else INCONCLUSIVE


def severity(verdict: str) -> int:
    return (NO_LEAK, INCONCLUSIVE, LEAKS).index(verdict)


def worst(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=severity)


def to_settle(found: Uncertainty, confidence: float, tolerance: float, victims: int, table_rows: int) -> ToSettle:
    """What it would take for the interval to clear 0.5 or the tolerance, if the AUC stayed where it is."""
    center = max(found.probit, 0)
    allowed = (0.9 * max(center, NORMAL.inv_cdf(tolerance) - center) / critical_value(confidence)) ** 2
    spare = allowed - found.pool_error**2
    if spare > 0 and (needed := victims * found.victims_error**2 / spare) <= _MOST_WORTH_TRAINING:
        return ToSettle(needs="models", victims=_rounded_up(max(needed, 1.5 * victims)), rows=None)
    needed = max(victims, victims * found.victims_error**2 / (allowed / 2))
    return ToSettle(
        needs="rows",
        victims=_rounded_up(needed),
        rows=_rounded_up(table_rows * max(1.5, found.pool_error**2 / (allowed / 2))),
    )


def _rounded_up(number: float) -> int:
    unit = 10 ** max(1, int(math.log10(number)) - 1)
    return int(math.ceil(number / unit) * unit)
