"""The record of a release that was made before jaxcpi kept one."""

import json
import zlib
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.data.encoder import Encoder, Scaled, fit_encoder
from jaxcpi.data.groups import Question, table_groups
from jaxcpi.data.selection import equal_counts, select_rows
from jaxcpi.data.series.candidates import Candidates
from jaxcpi.data.series.fingerprints import content_hashes
from jaxcpi.data.series.record import SelectionRecord, SeriesTerms, first_record
from jaxcpi.errors import InputError
from jaxcpi.storage.address import Location
from jaxcpi.tables.read import read_table
from jaxcpi.tables.spelling import find_name

SHARED_MODEL = "shared model"
"""The purpose from which, with the seed, ``protect`` derives its selection."""


class StoredProtection(NamedTuple):
    """What a folder of ``protect`` says about its selection."""

    folder: Location
    terms: SeriesTerms
    seed: int
    rows: int
    counts: list[int] | None
    """Of each cell, if ``--rows`` set them."""
    encoder: Encoder


def read_protection(folder: Location) -> StoredProtection:
    try:
        report = json.loads((folder / "report.json").read_text(encoding="utf-8-sig"))
        if report["command"] != "protect" or not report["model"] or report["defense"] != "equalize":
            raise InputError(
                f"{folder} holds no model that equalize protected, so it has no selection of rows to continue. "
                "A later release cannot make up for what an earlier one gives away."
            )
        stored = json.loads((folder / "share" / "encoder.json").read_text(encoding="utf-8-sig"))
        return _protection(folder, report, Encoder.from_dict(stored))
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{folder} has no record of its selection, and no readable report.json and share/encoder.json to rebuild "
            "one from. --after takes the --out of an earlier protect or equalize."
        ) from None


def _protection(folder: Location, report: dict[str, Any], encoder: Encoder) -> StoredProtection:
    findings, settings = report["secrets"], report["settings"]
    asked = [finding.get("asked", {"secret": finding["secret"], "within": None}) for finding in findings]
    terms = SeriesTerms(
        tuple(each["secret"] for each in asked),
        tuple(each["within"] for each in asked),
        tuple((float(finding["band"]["low"]), float(finding["band"]["high"])) for finding in findings),
    )
    counts = report["details"].get("rows_by_cell") if settings.get("given", {}).get("rows") else None
    return StoredProtection(folder, terms, int(settings["seed"]), int(report["data"]["rows"]), counts, encoder)


def rebuilt_from_seed(stored: StoredProtection, candidates: Candidates) -> SelectionRecord:
    """The table must begin with the old one. The share's encoder, which has the selected rows' means, is the check."""
    table, rows, terms = candidates.table, candidates.rows[: stored.rows], stored.terms
    failure = InputError(
        f"{stored.folder} has no record of its selection, and this table does not give its rows again. Run once on "
        f"the table that it was made from, with its {stored.rows:,} rows in their old order and this --after, and "
        "continue from that result. A table that only has more rows at its end also works."
    )
    if len(rows) < stored.rows:
        raise failure
    question = Question(secrets=terms.secrets, within=terms.within, between=terms.between)
    try:
        groups, cell = table_groups(table, question, rows)
        counts = equal_counts(groups, len(rows)) if stored.counts is None else np.array(stored.counts)
        counts = np.minimum(counts, np.bincount(cell, minlength=len(counts)))
    except (InputError, ValueError):
        raise failure from None
    generator = np.random.default_rng([stored.seed, zlib.crc32(SHARED_MODEL.encode())])
    selected = select_rows(generator, groups, cell, np.arange(len(rows)), counts)
    # The quotas fix the mean of a column that only tells the sides apart.
    parts = [
        part
        for part in stored.encoder.parts
        if isinstance(part, Scaled)
        and table.kinds.get(part.name) == part.kind
        and table.frame[part.name].iloc[rows].groupby(cell).nunique().max() > 1
    ]
    if not parts:
        raise InputError(
            f"{stored.folder} has no record of its selection, and its model has no column of numbers to check a "
            "rebuilt one against. Run its command again, with the same table and --out, and that writes the record."
        )
    again = {part.name: part for part in fit_encoder(table, [part.name for part in parts], rows[selected]).parts}
    if not all(np.isclose(getattr(again[part.name], "mean", np.nan), part.mean, rtol=1e-10, atol=0) for part in parts):
        raise failure
    return first_record(candidates._replace(rows=rows, groups=groups, cell=cell, roles={}), selected, stored.seed)


def rebuilt_from_rows(file: Location, candidates: Candidates) -> SelectionRecord:
    """A file of ``equalize`` is its own selection. Which other rows its table had is not known, so all count as old."""
    lead = f"{file} has no record of its selection beside it"
    if len(candidates.groups) > 1 or not candidates.groups[0].mix.plain or candidates.roles:
        raise InputError(
            f"{lead}. Without one, only a single share of all rows can continue, with no --id or --weight."
        )
    earlier, columns = read_table(str(file)), candidates.content_columns
    if any(find_name(name, list(earlier.kinds)) is None for name in columns):
        raise InputError(f"{lead}, and lacks some of this table's columns.")
    wanted = content_hashes(earlier, columns, np.arange(len(earlier)))
    selected = np.flatnonzero(np.isin(candidates.hashes(None, columns), wanted))
    if missing := len(wanted) - len(selected):
        raise InputError(f"{lead}, and {missing:,} of its rows are not in this table as they were.")
    counts, floor = np.bincount(candidates.cell[selected], minlength=2), candidates.groups[0].mix.floor
    if abs(counts[0] * floor[1] - counts[1] * floor[0]) > 1:
        raise InputError(f"{lead}, and its rows do not fit this secret and band. Give those that it was made with.")
    return first_record(candidates, selected, 0)
