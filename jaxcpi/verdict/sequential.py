"""The test that may end an audit early, while it has too few models for its usual verdict.

It follows Haybittle and Peto's rule for interim analyses: an early look stops only on evidence so strong that it uses
up almost none of the false-alarm probability, which leaves the later looks as they are. It can only find a leak, since
an attacker with few shadows is weak, and finding nothing then says little.
"""

import math

import numpy as np
from scipy.special import stdtr

from jaxcpi.verdict.interval import Uncertainty
from jaxcpi.verdict.result import Finding
from jaxcpi.verdict.rule import LEAKS

EARLY_FALSE_ALARMS = 1e-4
"""The probability that one early look stops an audit of a secret that does not leak."""
# The pool's error is in probits of the AUC. Dividing by the gap between the two sides' mean rates, which is at least
# √3 standard deviations of evenly spread rates, and multiplying by √2 gives it in the units of the signal below.
_PROBIT_TO_SIGNAL = math.sqrt(2 / 3)
_EXACT = 0.995


def states_exactly(finding: Finding) -> bool:
    """Whether one stored number is all but a function of the secret, which chance does not produce."""
    return finding.statement is not None and finding.statement.explained > _EXACT


def leaks_clearly(finding: Finding, uncertainty: Uncertainty, tolerance: float) -> bool:
    """Whether the leak is above the tolerance, and passes the stricter test of an early look."""
    if finding.verdict != LEAKS or finding.leak.auc_interval[0] <= tolerance:
        return False
    # These are one victim of each pair of twins, or fewer.
    rates, estimates = (np.array(finding.estimates[name]) for name in ("rate", "estimate"))
    return correlation_p_value(rates, estimates, uncertainty.pool_error) < EARLY_FALSE_ALARMS


def correlation_p_value(rates: np.ndarray, estimates: np.ndarray, pool_error: float) -> float:
    """The one-sided t-test of a correlation, with the two further errors that the audit's interval counts.

    It has more power than a test of the AUC, which uses only the side of the threshold that a rate lies on. The
    signal is the regression's slope, in standard deviations of its residuals for each standard deviation of the rate.
    Its variance is doubled because pools score each other, and the variance that comes from the finite pool is added.
    """
    freedom = len(rates) - 4  # One for the slope, and one for each pool's own level.
    if freedom < 1 or not np.ptp(estimates) or not np.ptp(rates):
        return 1.0
    correlation = float(np.corrcoef(rates, estimates)[0, 1])
    signal = correlation / math.sqrt(max(1 - correlation**2, 1e-12))
    error = math.hypot(math.sqrt(2 / freedom), _PROBIT_TO_SIGNAL * pool_error)
    return float(stdtr(freedom, -signal / error))
