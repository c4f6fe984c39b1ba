"""``audit --model``: putting the attacker's queries to an ONNX file, and looking for the rate in its constants."""

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.spelling import listing, match
from jaxcpi.data.table import Table
from jaxcpi.errors import InputError
from jaxcpi.export.onnx_model import OnnxModel
from jaxcpi.export.onnx_scan import scan_constants
from jaxcpi.report.document import plain
from jaxcpi.study.lab import Lab
from jaxcpi.study.trained import estimate_rates
from jaxcpi.study.verdict import INCONCLUSIVE, LEAKS, worst


def ask_file(path: str | os.PathLike[str], lab: Lab) -> list[np.ndarray]:
    """The file's answers to each secret's queries, with the classes in the data's order."""
    model, dataset, answers = OnnxModel(path), lab.dataset, []
    for group, queries in zip(dataset.groups, lab.queries, strict=True):
        if dataset.table is None or dataset.rows is None:
            variants = [model.run_matrix(x) for x in np.asarray(queries.x)]
        else:
            rows, *_ = donors = dataset.rows[np.asarray(queries.source)]
            tables = (_switched(dataset.table, str(group.column), rows, donor) for donor in donors)
            variants = [model.probabilities(table, columns=list(dataset.columns)) for table in tables]
        answers.append(np.stack(variants)[..., _class_places(model, dataset, variants[0].shape[1])])
    return answers


def _switched(table: Table, column: str, rows: np.ndarray, donors: np.ndarray) -> Table:
    """``rows``, with their values in ``column`` taken from ``donors``."""

    def switch(frame: pd.DataFrame) -> pd.DataFrame:
        switched = frame.iloc[rows].reset_index(drop=True)
        switched[column] = frame[column].iloc[donors].array
        return switched

    return replace(table, frame=switch(table.frame), cells=None if table.cells is None else switch(table.cells))


def _class_places(model: OnnxModel, dataset: Dataset, outputs: int) -> list[int]:
    """Classes that the file does not name, or only numbers from 0, are taken to be in sorted order."""
    places = match(dataset.classes, model.classes) if model.classes else []
    if sorted(places) == list(range(outputs)):
        return places
    if outputs == len(dataset.classes) and model.classes in (None, tuple(map(str, range(outputs)))):
        return list(range(outputs))
    own = f"the classes {listing(model.classes, 5)}" if model.classes else f"{outputs} classes"
    raise InputError(f"{model.path} has {own}, and the label has {listing(dataset.classes, 5)}. Check --label.")


def trained_fields(path: str | os.PathLike[str], lab: Lab, answers: list[np.ndarray], verdict: str) -> dict[str, Any]:
    """What the file adds to the report. Its constants can make the audit's ``verdict`` worse, and never better."""
    secrets = []
    for group, estimate in zip(lab.dataset.groups, estimate_rates(lab, answers), strict=True):
        scan = scan_constants(path, group.rate)
        matches = [asdict(each) | {"real": each.real} for each in scan.matches if each.real or each.is_share]
        verdict = worst([verdict, *(LEAKS if each["real"] else INCONCLUSIVE for each in matches)])
        found = {"estimate": estimate.rate, "interval": estimate.interval, "unusual": estimate.unusual}
        secrets.append(
            {"secret": group.text, "rate": group.rate, **found, "scanned": scan.constants, "matches": matches}
        )
    trained = {"file": Path(path).name, "secrets": secrets}
    return {"verdict": verdict, "passes": verdict == "no-leak-found", "trained": plain(trained)}
