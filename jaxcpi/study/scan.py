"""``scan``: what a model states about its training rows, with no data and no shadows."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.damage import refusing_damage
from jaxcpi.formats.format import FilePath
from jaxcpi.formats.limited import Aborted
from jaxcpi.formats.registry import FORMATS, clean_file, kind_of, scan_file
from jaxcpi.formats.scanning.columns import may_stand_for
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.scanning.secrets import SecretQuery, best, parse_secret, told_about
from jaxcpi.formats.statement import (
    CATEGORIES,
    FIGURES,
    LABEL_FIGURES,
    MEAN,
    ROWS,
    SEED,
    SHARE,
    STORED_ROWS,
    WEIGHTED,
    ScanResult,
    Statement,
)
from jaxcpi.formats.verification import Remnant, compare_predictions, find_remnants
from jaxcpi.share.scan import ShareClaim, scan_share
from jaxcpi.storage.atomic import atomic_file, check_new_file
from jaxcpi.tables.spelling import quoted

FORMAT = 1
_HARMLESS = (CATEGORIES, SEED)
"""They are listed, but by themselves they tell no figure of the rows."""
_MOST_NAMES = 1_000
_NO_PROOF = ShareClaim(False, [])


def scan_model(model: Any, secrets: Sequence[str], out: str | os.PathLike[str] | None) -> dict[str, Any]:
    if out is not None:
        check_new_file(out)
    found, protection, is_path, saved = ScanResult(), _NO_PROOF, isinstance(model, str | os.PathLike), b""
    # A damaged file may hold any number. What is not finite in the end is dropped.
    with np.errstate(all="ignore"):
        if not is_path:
            kind, saved = _scan_object(found, model, out is not None)
        elif (kind := kind_of(model)) in FORMATS:
            scan_file(found, model)
        elif out is not None:
            raise InputError(f"--clean takes one file, and {model} is a folder. Name the model's file inside it.")
        elif kind == "mlflow":
            _scan_mlflow(found, Path(model).expanduser())
        else:
            protection = scan_share(found, Path(model).expanduser())
        with refusing_damage(model if is_path else "The model"):
            report = _report(kind, found, protection, secrets)
        if out is not None:
            report["cleaned"] = _clean(model, kind, saved, found, out, secrets)
    return report


def _scan_mlflow(found: ScanResult, folder: Path) -> None:
    from jaxcpi.formats.mlflow.read import read_folder
    from jaxcpi.formats.mlflow.scan import scan_rest

    scan_file(found, (model := read_folder(folder)).file)
    with refusing_damage(folder):
        scan_rest(found, folder, model)


def _scan_object(found: ScanResult, model: Any, to_clean: bool) -> tuple[str, bytes]:
    """Returns its kind, and for a boosting library's model, its file."""
    from jaxcpi.formats.objects.scan import booster_in, holds_a_fit, scan_object
    from jaxcpi.formats.sklearn.fitted import library_of

    if not holds_a_fit(model):
        raise InputError(f"This {type(model).__name__} is not a fitted model. Fit it first, or give a model's path.")
    inner = getattr(model, "_Booster", model)
    kind, saved = booster_in(inner) or ("sklearn" if library_of(model) == "sklearn" else "object", b"")
    if to_clean and not saved:
        raise InputError(
            f"A {type(model).__name__} has no file of its own. Save it with skops or as ONNX, and clean that."
        )
    with refusing_damage(f"This {type(model).__name__}"):
        scan_object(found, model)
    return kind, saved


def _report(kind: str, found: ScanResult, protection: ShareClaim, secrets: Sequence[str]) -> dict[str, Any]:
    statements = _distinct(found.statements)
    answers = [_answer(text, found, protection) for text in secrets]
    stores_rows = any(each.figure == STORED_ROWS for each in statements)
    if answers:
        leaks = any(each["certainty"] and not each["proof"] for each in answers)
    else:
        leaks = any(each.figure not in _HARMLESS for each in statements) and not protection.proof
    rows = best(each for each in statements if each.figure == ROWS)
    return {
        "format": FORMAT,
        "kind": kind,
        "rows": int(rows.low or 0)
        if rows is not None and rows.certainty == "exact" and (rows.low or 0) % 1 == 0
        else None,
        "leaks": bool(leaks or stores_rows or found.unread),
        "proof": protection.proof,
        "protected": protection.secrets,
        "statements": list(map(_entry, statements)),
        "secrets": answers,
        "unread": found.unread,
        "notes": found.notes,
    }


def _distinct(statements: Sequence[Statement]) -> list[Statement]:
    """By figure, and then the most exact first. Of several about one thing the best stays, and the best hard bound."""
    alike: dict[object, list[Statement]] = {}
    for each in filter(lambda each: each.is_sound, statements):
        apart = each.where if each.figure in (SEED, STORED_ROWS) else None
        alike.setdefault((each.figure, each.column, each.of, each.within, apart), []).append(each)
    kept: list[Statement] = []
    for group in alike.values():
        first = best(group) or max(group, key=lambda each: (each.low or 0, len(each.names)))
        kept += dict.fromkeys([first, best(each for each in group if not each.estimate) or first])

    def order(each: Statement) -> tuple[Any, ...]:
        size = 1 if each.is_share else max(abs(each.low or 0), abs(each.high or 0), 1e-9)
        exactness = 0 if each.certainty == "exact" else each.width / size
        return FIGURES.index(each.figure), each.within is not None, exactness

    ordered = sorted(kept, key=order)
    within = [each for each in ordered if each.within is not None]
    before = sum(FIGURES.index(each.figure) <= FIGURES.index("share") for each in ordered) - len(within)
    others = [each for each in ordered if each.within is None]
    return [*others[:before], *within, *others[before:]]


def _entry(told: Statement) -> dict[str, Any]:
    whole = told.figure in (ROWS, SEED, STORED_ROWS)
    low, high = (
        None if end is None else int(end) if whole and end % 1 == 0 else float(end) for end in (told.low, told.high)
    )
    entry = {
        "column": told.column,
        "figure": told.figure,
        "of": told.of,
        "within": told.within,
        "low": low,
        "high": high,
    }
    entry |= {"where": told.where, "certainty": told.certainty, "assumes": list(dict.fromkeys(told.assumes))}  # type: ignore[dict-item]
    return entry | ({"names": list(told.names[:_MOST_NAMES])} if told.names else {})


def _answer(text: str, found: ScanResult, protection: ShareClaim) -> dict[str, Any]:
    # The column of a share's own secret need not be an input.
    unused = text in protection.secrets and not _parses(text, found)
    asked = (
        SecretQuery("", None if text.startswith("mean(") else Condition("", "=", (1.0,)))
        if unused
        else parse_secret(text, found)
    )
    told = None if unused else best(told_about(asked, found))
    nothing = (None, None) if asked.group is None else (0.0, 1.0)
    entry: dict[str, Any] = {"low": nothing[0], "high": nothing[1], "where": None, "certainty": None, "assumes": []}
    if told is not None:
        entry = {key: value for key, value in _entry(replace(told, of=None)).items() if key in entry}
    if asked.of_label and asked.column != found.label:
        found.note(f"{quoted(asked.column)} is none of the model's inputs, so it was taken to be the label.")
    covered = protection.proof and (
        unused or not protection.secrets or any(_same(asked, each, found) for each in protection.secrets)
    )
    if told is None and not covered and not unused:
        _add_untied_figures(asked, found)
    figure = "mean" if asked.group is None else "share"
    return {"secret": text, "figure": figure, "label": asked.of_label, **entry, "proof": covered}


def _add_untied_figures(asked: SecretQuery, found: ScanResult) -> None:
    """A secret that no statement answers may still be behind one that scan could not tie to it."""
    for each in found.statements:
        if asked.of_label and each.figure == WEIGHTED:
            found.add_unread("the rows' weights, without which the weighted label mean does not give the plain one")
        elif not asked.of_label and each.figure in (SHARE, MEAN) and may_stand_for(each.column or "", asked.column):
            found.add_unread(f"the figures of transformed inputs, which may be made from {asked.column}")


def _same(asked: SecretQuery, protected: str, found: ScanResult) -> bool:
    """Whether it is the protected figure, or one minus it."""
    try:
        other = parse_secret(protected, found)
    except InputError:
        return False
    if asked.column != other.column or asked.group is None or other.group is None:
        return asked.column == other.column and asked.group is other.group
    values, known = (
        {*asked.group.values, *other.group.values},
        found.classes if asked.of_label else found.inputs[asked.column],
    )
    opposite = {asked.group.relation, other.group.relation} in ({">", "<="}, {">=", "<"}) and len(values) == 1
    apart = len(values) == len(asked.group.values) + len(other.group.values)
    return asked.group == other.group or opposite or (apart and values == set(known or (0, 1)))


def _clean(
    model: Any, kind: str, saved: bytes, found: ScanResult, out: FilePath, secrets: Sequence[str]
) -> dict[str, Any]:
    """Nothing is taken on trust: before it gets its name, the new file is run, scanned and searched.

    ``saved`` is the file that the model would write, if it is an object.
    """
    subject = f"this {type(model).__name__}" if saved else os.fspath(model)
    with tempfile.TemporaryDirectory(prefix="jaxcpi-") as folder, atomic_file(out, replace=False) as partial:
        original = Path(folder, "model") if saved else Path(model).expanduser()
        if saved:
            original.write_bytes(saved)
        try:
            cleaned = clean_file(original)
            partial.write_bytes(cleaned.data)
            comparison = compare_predictions(kind, original, partial)
        except Aborted as stop:
            raise InputError(f"Running {subject} on made-up rows {stop}, so no cleaned file was written.") from None
        if comparison.outcome == "different":
            raise InputError(
                f"A cleaned copy of {subject} would not predict the same: {comparison.reason}. It was not written."
            )
        scan_file(left := ScanResult(), partial)
        with refusing_damage(subject):
            again = _report("", left, _NO_PROOF, [text for text in secrets if _parses(text, left)])
            stated = {(each.figure, each.column, each.of) for each in left.statements if each.certainty == "exact"}
            gone = [each for each in _distinct(found.statements) if (each.figure, each.column, each.of) not in stated]
            remnants = find_remnants(kind, partial, gone)
    return {
        "file": os.fspath(out),
        "removed": list(cleaned.removed),
        "remains": [*map(_remnant_sentence, remnants), *cleaned.remains],
        "stops": list(cleaned.stops),
        "compared": comparison.outcome == "same",
        "not_compared_because": comparison.reason or None,
        **{key: again[key] for key in ("statements", "secrets", "unread")},
        "leaks": again["leaks"] or bool(remnants),
    }


def _remnant_sentence(remnant: Remnant) -> str:
    told = remnant.statement
    figure = "number of rows" if told.figure == ROWS else told.figure
    if told.figure not in (ROWS, *LABEL_FIGURES):
        figure += f" of {told.of or told.column}"
    return f"The {figure}, which follows from the number {remnant.value:.7g} in {remnant.place}."


def _parses(text: str, found: ScanResult) -> bool:
    try:
        return bool(parse_secret(text, found))
    except InputError:
        return False
