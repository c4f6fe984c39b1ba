"""Continuing a selection: keep its rows, and add as many as the larger table allows.

The result is a function of the record and the set of rows alone. ``docs/releases.md`` has the argument for each case.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcpi.data.anchors import find_anchors, keep_probabilities, select_raked
from jaxcpi.data.selection import quotas
from jaxcpi.data.series.candidates import Candidates
from jaxcpi.data.series.fingerprints import digest_of, keyed, mixed
from jaxcpi.data.series.record import SelectionRecord, side_checks, terms_of
from jaxcpi.data.series.row_age import ROWS_PER_CUSTOMER, age_columns
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import listing, quoted

# The order in which units fill a quota. One that was dropped comes back before any other is added, since a second
# random choice among the same units is what leaks.
_SELECTED, _DROPPED, _NEW, _SPARE = range(4)


class TopUp(NamedTuple):
    rows: np.ndarray
    """The selected rows, in random order."""
    record: SelectionRecord
    changes: dict[str, int]
    """How many units were ``kept``, ``added``, among those ``added_from_old_rows``, and ``dropped``."""


def top_up(earlier: SelectionRecord, candidates: Candidates, size: int) -> TopUp:
    """The selection as for a table of ``size`` rows. Raises ``InputError`` where continuing would leak."""
    _check_terms(earlier, candidates)
    groups, units = candidates.groups, candidates.units
    fingerprints = keyed(earlier.key, candidates.hashes(earlier.terms.id, earlier.columns))
    # From here on, nothing depends on the order of the table's rows.
    order = np.argsort(fingerprints)
    units, sides, fingerprints = units[order], side_checks(candidates, fingerprints)[order], fingerprints[order]
    place = np.searchsorted(earlier.fingerprints, fingerprints).clip(max=len(earlier.fingerprints) - 1)
    known = earlier.fingerprints[place] == fingerprints
    standing = np.select(
        [~known, earlier.selected[place], earlier.ever_selected[place]], [_NEW, _SELECTED, _DROPPED], _SPARE
    )
    _check_changes(earlier, place[known], sides[known], int((~known).sum()))
    if groups[0].side_weights is not None and not np.array_equal(fingerprints, earlier.fingerprints):
        raise InputError(
            "--after cannot continue a case-control sample with other rows: how many return in a fresh sample tells "
            "how large the sampled side is. Only the same sample can be released again."
        )

    generator = np.random.default_rng(list(digest_of(np.frombuffer(earlier.key, np.uint8), fingerprints)))
    size = len(units) if earlier.terms.id is not None else size
    if len(groups) == 1 and groups[0].band.unit is None:
        chosen = _fill_quotas(candidates.cell[units], standing, fingerprints, quotas(groups[0], size))
    else:
        chosen = standing < _NEW
        chosen |= np.isin(units, _thin_new_rows(generator, candidates, units[~known], size / len(units)))
    aged = _check_age(earlier, candidates, units, standing, chosen)

    gone = np.setdiff1d(np.arange(len(earlier.fingerprints)), place[known])
    absent = np.zeros(len(gone), bool)
    arrays = {
        "fingerprints": np.append(fingerprints, earlier.fingerprints[gone]),
        "present": np.append(np.ones(len(units), bool), absent),
        "selected": np.append(chosen, absent),
        "ever_selected": np.append(chosen | (standing < _NEW), earlier.ever_selected[gone]),
        "sides": np.append(sides, earlier.sides[gone]),
    }
    record = _sorted(replace(earlier, age_columns=aged, home=None), arrays)
    if earlier.terms.id is None and "id" in candidates.roles:
        record = _recognized_by_id(record, candidates, fingerprints[np.argsort(order)])
    kept = int((standing[chosen] == _SELECTED).sum())
    changes = {
        "kept": kept,
        "added": int(chosen.sum()) - kept,
        "added_from_old_rows": int((standing[chosen] == _SPARE).sum()),
        "dropped": int(earlier.selected.sum()) - kept,
    }
    return TopUp(groups[0].units.rows_of(generator, generator.permutation(units[chosen])), record, changes)


def _sorted(record: SelectionRecord, arrays: dict[str, np.ndarray]) -> SelectionRecord:
    order = np.argsort(arrays["fingerprints"])
    return replace(record, **{name: array[order] for name, array in arrays.items()})  # type: ignore[arg-type]


def _check_terms(earlier: SelectionRecord, candidates: Candidates) -> None:
    before, now = earlier.terms, terms_of(candidates.groups, candidates.roles)
    asked = [
        dict(zip(zip(each.secrets, each.within, strict=True), each.between, strict=True)) for each in (before, now)
    ]
    if list(asked[0]) != list(asked[1]):
        raise InputError(
            f"The earlier release hides {listing(before.secrets)}, and --after needs the same secrets, in the same "
            "order and groups. Its rows were not selected for any other, and giving one up would show it. Leave out "
            "--secret and --within, and they carry over."
        )
    for group, (low, high) in zip(candidates.groups, before.between, strict=True):
        if (low, high) != (group.band.low, group.band.high):
            raise InputError(
                f"The earlier release has the band {group.band.show(low)} to {group.band.show(high)} for {group.text}, "
                f"and this one {group.band.text}. A series hides no more than its bands have in common, and a change "
                "tells that the secret has moved. Leave out --between, and the band carries over."
            )
    if before.weight != now.weight:
        raise InputError("--after needs the same --weight as the earlier release, or the secret is another figure.")
    if before.id != now.id and (before.id is not None or len(candidates.units) < len(candidates.rows)):
        raise InputError(
            f"The earlier release selected {'single rows' if before.id is None else 'by ' + quoted(before.id)}. "
            "Selecting other units now would be a second, independent selection, so --id cannot change."
        )


def _check_changes(earlier: SelectionRecord, places: np.ndarray, sides: np.ndarray, new: int) -> None:
    """``places`` are those in the record of the units that the table still has."""
    if earlier.terms.id is None:
        if (vanished := int(earlier.present.sum() - earlier.present[places].sum())) and new:
            raise InputError(
                f"{vanished:,} rows of the earlier table are missing, and {new:,} are new. Without --id, an edited row "
                "looks like a new one, and selecting it again would leak. Keep the old rows as they were, or give each "
                "row an ID: run once on the earlier table with --id COL and this --after, and continue from that."
            )
    elif moved := int(((earlier.sides[places] != sides) & earlier.ever_selected[places]).sum()):
        raise InputError(
            f"{moved:,} of the selected IDs have another value of the secret than before. Comparing the "
            "releases would show how many changed, and so how the secret moved. Restore their earlier values, and add "
            "rows to the table only once their outcome is final."
        )
    if not len(places):
        raise InputError("This table has no row in common with the earlier release's. Check --after, and the columns.")


def _fill_quotas(cell: np.ndarray, standing: np.ndarray, fingerprints: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fingerprints settle ties at random. Units that were added have low ones, so dropping needs another order."""
    ties = np.where(standing < _NEW, mixed(fingerprints), fingerprints)
    chosen, order = np.zeros(len(cell), bool), np.lexsort((ties, standing))
    for stratum, count in enumerate(counts):
        chosen[order[cell[order] == stratum][:count]] = True
    return chosen


def _thin_new_rows(generator: np.random.Generator, candidates: Candidates, new: np.ndarray, scale: float) -> np.ndarray:
    """For a mean or for several secrets, the new rows are raked to the anchors as a table of their own."""
    if not len(new):
        return new
    anchors = find_anchors(groups := candidates.groups)
    try:
        probabilities = keep_probabilities(groups, anchors, new, math.floor(anchors.kept * len(new) * scale + 1e-6))
    except InputError:
        probabilities = None
    if probabilities is None or probabilities.max() > 1:
        raise InputError(
            f"With a mean or several secrets, only new {groups[0].units.noun} are added, and these {len(new):,} are "
            "too few, or lie too far from the middle of the bands, to be thinned safely. Release again once the table "
            "has more of them."
        )
    return select_raked(generator, anchors, new, probabilities)


def _check_age(
    earlier: SelectionRecord, candidates: Candidates, units: np.ndarray, standing: np.ndarray, chosen: np.ndarray
) -> tuple[str, ...]:
    """The columns that no release of the series may show from now on."""
    visible, cell = {*candidates.visible, ROWS_PER_CUSTOMER}, candidates.cell[units]
    if shown := [name for name in earlier.age_columns if name in visible]:
        raise InputError(
            f"An earlier release was topped up from old rows, and {listing(shown)} would show which those are. Leave "
            "that out of every later release."
        )
    if not (from_old := int((standing[chosen] == _SPARE).sum())):
        return earlier.age_columns
    pairs = [
        (units[(cell == stratum) & (standing == _SPARE)], units[(cell == stratum) & (standing == other)])
        for stratum in np.unique(cell)
        for other in (_SELECTED, _NEW)
    ]
    aged = age_columns(candidates, pairs)
    if shown := [name for name in aged if name in visible]:
        raise InputError(
            f"The new rows cannot fill the quotas, so {from_old:,} old ones would be added. But old and new rows "
            f"differ in {listing(shown)}, so an outsider could count them, and learn the new rows' rate. Leave that "
            "out, or release again once the rows added since the last release lie inside the band."
        )
    return tuple(dict.fromkeys([*earlier.age_columns, *aged]))


def _recognized_by_id(record: SelectionRecord, candidates: Candidates, by_content: np.ndarray) -> SelectionRecord:
    """The same selection, in a record that knows its rows by their IDs. ``by_content`` follows the table's order."""
    place = np.searchsorted(record.fingerprints, by_content)
    fingerprints = keyed(record.key, candidates.hashes(candidates.roles["id"], []))
    arrays = {name: getattr(record, name)[place] for name in ("present", "selected", "ever_selected")}
    arrays |= {"fingerprints": fingerprints, "sides": side_checks(candidates, fingerprints)}
    return _sorted(replace(record, terms=record.terms._replace(id=candidates.roles["id"]), columns=[]), arrays)
