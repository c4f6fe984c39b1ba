"""``protect`` as one release of a series: continuing an earlier selection, and recording this one."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.data.series.candidates import candidates_of
from jaxcpi.data.series.chain import RECORD, Continuation, continue_selection, note_continued
from jaxcpi.data.series.record import first_record, write_record
from jaxcpi.defenses.equalize import PROOF, audited_source_rows
from jaxcpi.fleet import hosts
from jaxcpi.storage.address import Location
from jaxcpi.study.session.experiment import Experiment


def continuation_of(experiment: Experiment) -> Continuation | None:
    """None without ``--after``. Raises ``InputError`` where continuing would leak, so call it before the long work."""
    dataset = experiment.dataset
    if dataset.after is None:
        return None
    candidates, size = candidates_of(dataset), len(dataset.y)
    PROOF.check(dataset)
    if experiment.settings.rows is not None:
        size = min(size, audited_source_rows(dataset, experiment.recipe.rows))
    return continue_selection(dataset.after, candidates, size)


def keep_record(
    experiment: Experiment, selected: np.ndarray, staged: Path | None, out: Location | None
) -> dict[str, Any]:
    """Write the record into ``staged``, whose files end up in ``out``. Returns the report's ``series``."""
    dataset, continuation = experiment.dataset, continuation_of(experiment)
    recorded = staged is not None and dataset.table is not None
    if staged is not None and recorded:
        if continuation is None:
            write_record(staged / RECORD, first_record(candidates_of(dataset), selected, experiment.settings.seed))
        else:
            write_record(staged / RECORD, continuation.selection.record)
    series: dict[str, Any] = {"after": None, "recorded": recorded, "warnings": []}
    if continuation is None or dataset.after is None:
        return series
    if hosts.is_first():
        series["warnings"] = note_continued(continuation, None if out is None else out / RECORD)
    about = {"after": str(dataset.after.address), "units": dataset.groups[0].units.noun}
    return series | about | continuation.selection.changes
