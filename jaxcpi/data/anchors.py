"""Selecting rows for several secrets: thin the table until every secret lies at a public value, its anchor.

``docs/secrets.md`` has the argument.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcpi.data.balanced_sampling import balanced_sample
from jaxcpi.data.groups import Group
from jaxcpi.data.margins import exclusive_sets, public_scopes, secret_margins
from jaxcpi.data.raking import Margins, rake
from jaxcpi.errors import InputError

_RESERVE = 0.8
"""Independent secrets would allow the product of their own kept shares. The rest is left for their dependence."""
_KEPT_BY_A_MEAN = (0.8, 0.6, 0.4, 0.2)
_STEEPER = 1.5
"""How much faster the tails of a mean's column are thinned than that secret alone would need, for the same reason."""
_SLOPES = np.linspace(-1, 1, 101)


class Anchors(NamedTuple):
    margins: Margins
    """Of every row of the table."""
    values: np.ndarray
    """The value that each figure has in the selected rows."""
    is_share: np.ndarray
    kept: float
    """The share of the table's units that is selected."""
    base: np.ndarray
    """Each row's weight before raking. It thins a mean's tails, and is 0 for a group whose band starts at 0."""


def find_anchors(groups: Sequence[Group]) -> Anchors:
    """Raises ``InputError`` if the table's rows cannot be brought to them."""
    margins, base = secret_margins(groups), np.ones(len(groups[0].values))
    units = groups[0].units.among(np.arange(len(base)))
    for group in groups:
        if group.band.unit is None and (group.band.low == 0 or group.band.high == 1):
            base[(group.values == 1) & (group.band.low == 0)] = 0
            base[(group.values == 0) & (group.band.high == 1)] = 0
    own_kept = [1 - (group.band.high - group.band.low) if group.band.unit is None else 1.0 for group in groups]
    if means := [secret for secret, group in enumerate(groups) if group.band.unit is not None]:
        # The table at the anchors is the same whatever its own secrets are, so all that follows from it is too.
        at_anchors = _raked(groups, margins.at(units), base[units], _public_figures(groups, own_kept)[0])
        dependence = _dependence(groups, margins.at(units), at_anchors)
        for secret in means:
            own_kept[secret], thinning = _thin_tails(groups[secret], units, at_anchors, dependence[secret])
            base *= thinning
    values, kept = _public_figures(groups, own_kept)
    is_share = np.array([secret not in means for secret in range(len(values))])
    return Anchors(margins, values, is_share, _RESERVE * kept, base)


def _public_figures(groups: Sequence[Group], own_kept: Sequence[float]) -> tuple[np.ndarray, float]:
    """The anchors and the kept share, as if each secret were equalized on its own, one after another."""

    def kept_within(rows: np.ndarray) -> float:
        inner = zip(groups, own_kept, strict=True)
        return math.prod(own for group, own in inner if group.scope is not None and np.array_equal(group.scope, rows))

    values, kept = [], 1.0
    for group, own in zip(groups, own_kept, strict=True):
        values.append(group.band.middle if group.band.unit is not None else group.band.low / max(own, 1e-12))
        if group.band.unit is not None and group.scope is None:
            kept *= own
    for members in exclusive_sets(groups):
        least = np.array([groups[secret].band.low for secret in members])
        least = np.append(least, 1 - sum(groups[secret].band.high for secret in members))
        for place, secret in enumerate(members):
            inside, outside = (kept_within(groups[secret].values == side) for side in (1, 0))
            least *= np.where(np.arange(len(least)) == place, inside, outside)
        kept *= least.sum()
        for secret, share in zip(members, least / max(least.sum(), 1e-12), strict=False):
            values[secret] = share
    for scope in public_scopes(groups):
        size = scope[groups[0].units.among(np.arange(len(scope)))].mean()
        inside = size * kept_within(scope)
        total = inside + (1 - size) * kept_within(~scope)
        values.append(inside / max(total, 1e-12))
        kept *= total
    return np.array(values), kept


def _dependence(groups: Sequence[Group], margins: Margins, weights: np.ndarray) -> np.ndarray:
    """For each secret: its largest raking coefficient within all the bands, over what its own band alone would need."""
    centered = margins.features - weights @ margins.features
    covariance, secrets = (centered.T * weights) @ centered, len(groups)
    widths = [group.band.high - group.band.low for group in groups] / margins.scales[:secrets]
    widths *= (weights @ margins.counted)[:secrets]
    jointly = np.abs(np.linalg.pinv(covariance, hermitian=True)[:secrets, :secrets]) @ widths
    return np.maximum(jointly * covariance.diagonal()[:secrets] / np.maximum(widths, 1e-300), 1)  # type: ignore[no-any-return]


def _thin_tails(group: Group, units: np.ndarray, weights: np.ndarray, dependence: float) -> tuple[float, np.ndarray]:
    """The share of its rows that a mean keeps, in whole fifths, and a factor for each row.

    Raking alone would give a far value an unbounded weight. So the factor stays below both exponential tilts that
    reach the band's ends, which bound what all tables in the band have in common, and leaves the mean where it is.
    """
    band, counted = group.band, ~np.isnan(group.values[units]) & (weights > 0)
    values, weights = group.values[units][counted], weights[counted] / weights[counted].sum()
    scale = math.sqrt(weights @ (values - band.middle) ** 2)
    gaps = (values - band.middle) / scale
    alone = Margins(gaps[:, None], np.ones((len(gaps), 1), bool), np.array([band.middle]), np.array([scale]))
    ends = [_raked([group], alone, weights, np.array([end])) for end in (band.low, band.high)]
    tilts = [np.polyfit(gaps, np.log(np.maximum(end / weights, 1e-300)), 1) for end in ends]
    every = np.nan_to_num((group.values - band.middle) / scale)
    lower_tilt = np.minimum(*(np.polyval(tilt, every) for tilt in tilts))
    available = np.exp(dependence * lower_tilt[units][counted])
    for kept in _KEPT_BY_A_MEAN:
        limit = max(_STEEPER, dependence) * lower_tilt - math.log(kept)
        own_limit = limit[units][counted]
        moved = [abs(np.average(gaps, weights=weights * np.exp(np.minimum(s * gaps, own_limit)))) for s in _SLOPES]
        factors = np.exp(np.minimum(_SLOPES[np.argmin(moved)] * every, limit))
        # Rows outside the secret's group are not thinned, so those inside keep their total weight.
        factors /= weights @ factors[units][counted]
        if (_RESERVE * kept * factors[units][counted] <= available).all():
            return kept, np.where(np.isnan(group.values), 1, factors)
    raise InputError(f"The band {band.text} of {group.text} is too wide to keep enough rows. Narrow it.")


def _raked(groups: Sequence[Group], margins: Margins, base: np.ndarray, values: np.ndarray) -> np.ndarray:
    if (weights := rake(margins, base, values)) is None:
        bands = ", ".join(f"{group.text} from {group.band.text}" for group in groups)
        raise InputError(
            f"No selection of these rows suits all the bands at once: {bands}. If one secret nearly follows from the "
            "others, leave it out. Otherwise give narrower bands with --between."
        )
    return weights


def keep_probabilities(groups: Sequence[Group], anchors: Anchors, units: np.ndarray, count: int) -> np.ndarray:
    """Each of ``units``' probability of being among ``count`` selected ones. It may come out above 1."""
    values = anchors.values.copy()
    # Whole numbers of rows can be met exactly.
    of_all = anchors.is_share & anchors.margins.counted.all(axis=0)
    values[of_all] = np.where(values * count >= 1, np.round(values * count) / max(count, 1), values)[of_all]
    return count * _raked(groups, anchors.margins.at(units), anchors.base[units], values)


def check_probabilities(groups: Sequence[Group], units: np.ndarray, probabilities: np.ndarray) -> None:
    """Capping a probability at 1 would leave the selected rows with a trace of the secrets, so that is refused."""
    if probabilities.max() <= 1:
        return

    def pull(group: Group) -> float:
        """How much the rows that are short owe to this secret."""
        values, short = group.values[units], probabilities > 1
        gaps = np.nan_to_num((values - np.nanmean(values)) / max(np.nanstd(values), 1e-300))
        return float(abs(gaps[short].mean() * (gaps @ probabilities)))

    worst = max(groups, key=pull)
    raise InputError(
        f"The secrets depend on each other too much for these bands: {(probabilities > 1).sum():,} "
        f"{worst.units.noun} would have to be selected more than once, up to {probabilities.max():.2f} times. The "
        f"main cause is {worst.text}. Give it a band whose ends lie farther from its true value, or leave it out."
    )


def select_raked(
    generator: np.random.Generator, anchors: Anchors, units: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """The selected units, in random order."""
    # The rarest share is met exactly. It is usually the label's.
    order = np.argsort(np.where(anchors.is_share, np.minimum(anchors.values, 1 - anchors.values), 1), kind="stable")
    features = anchors.margins.features[units][:, order]
    return generator.permutation(units[balanced_sample(generator, probabilities, features)])
