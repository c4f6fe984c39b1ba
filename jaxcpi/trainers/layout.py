"""Finding the inputs of a model's file among a table's columns, with the file's own categories and codes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.categories import EMPTY, SPELLINGS, as_number, category_codes, places_among, written
from jaxcpi.formats.columns import Feature
from jaxcpi.formats.format import TrainingSpec
from jaxcpi.formats.signature import CategoryList, CutName
from jaxcpi.tables.spelling import (
    NO_QUANTITY,
    find_name,
    is_missing,
    is_yes_no,
    listing,
    quoted,
    suggestion,
    truth,
    value_key,
)
from jaxcpi.tables.table import Table

_FILLS = (
    "nan",
    "NaN",
    "None",
    "NA",
    "<NA>",
    "",
    "missing",
    "Missing",
    "MISSING",
    "unknown",
    "Unknown",
    "?",
    "-999",
    "-1",
)
"""What owners give to a model that takes no missing category."""
_AS_IT_TAKES = "Give the table as the model takes it"


def find_inputs(path: str, spec: TrainingSpec, table: Table, columns: Sequence[str]) -> tuple[Feature, ...]:
    """The column that each input comes from, among ``columns``."""
    if spec.names is None:
        if len(columns) != spec.inputs:
            columns = [name for name in columns if table.kinds[name] != "ignored"]
        if len(columns) != spec.inputs:
            raise InputError(
                f"{path} takes {spec.inputs:,} inputs that it does not name, and the table has {len(columns):,} "
                f"besides the label. {_AS_IT_TAKES}, or leave columns out with --drop."
            )
        found = [Feature(name, name) for name in columns]
    else:
        candidates = [_named_input(name, table, columns) for name in spec.names]
        # A category that this table lacks is known for one only beside others of its column.
        encoded = {each.column for each, sure in candidates if each and sure and each.category is not None}
        for name, (each, sure) in zip(spec.names, candidates, strict=True):
            if each is None or not (sure or each.column in encoded):
                raise InputError(
                    f"{path} takes the input {quoted(name)}, which is not among the table's columns or their "
                    f"categories. {suggestion(name, columns, 'columns')} {_AS_IT_TAKES}."
                )
        found = [each for each, _ in candidates if each]
    for place, each in enumerate(found):
        if table.kinds[each.column] not in ("number", "category"):
            raise _wrong_kind(path, each, place in spec.categorical, table)
    return tuple(found)


def _named_input(name: str, table: Table, columns: Sequence[str]) -> tuple[Feature | None, bool]:
    """The input, and whether the table has it for sure.

    LightGBM writes a space in a name as _. pandas and scikit-learn call a category's input COLUMN_VALUE.
    """
    bare, spelled = re.sub(r"^\w+?__", "", name), {column.replace(" ", "_"): column for column in columns}
    if column := next(filter(None, (spelled.get(name), find_name(name, columns), spelled.get(bare))), None):
        return Feature(name, column), True
    guess = None
    for own in sorted(spelled, key=len, reverse=True):
        for text in (name.replace(" ", "_"), bare.replace(" ", "_")):
            if table.kinds[column := spelled[own]] == "ignored" or not text.startswith((f"{own}_", f"{own}=")):
                continue
            value, values = text[len(own) + 1 :], written(table, column)[0]
            for trimmed in ("", "_"):
                names = [each.replace(" ", "_").strip(trimmed) for each in values]
                if (at := places_among([value := value.strip(trimmed)], names)[0]) >= 0:
                    similar = (places_among(values, [values[at]]) == 0).sum()
                    return Feature(name, column, values[at], exact=bool(similar > 1)), True
            guess = guess or Feature(name, column, value, fill=value if is_missing(value) else None)
    return guess, False


def with_categories(path: str, spec: TrainingSpec, table: Table, inputs: Sequence[Feature]) -> tuple[Feature, ...]:
    """The inputs with the file's categories. Where it lists none, they get the most usual codes, to be tested."""
    lists = {} if spec.signature is None else _placed(spec, table, inputs)
    layout = []
    for place, each in enumerate(inputs):
        coded, is_text = place in spec.categorical, table.kinds[each.column] == "category"
        if place in lists:
            each = _listed(path, each, lists[place], table)
        elif each.category is not None:
            pass
        elif coded and spec.signature is None:
            each = each._replace(coded=not is_text)
        elif coded and spec.hashes_categories:
            real = () if table.source is None else EMPTY
            each = each._replace(spelling="as written" if is_text else "whole", fill="nan", categories=real)
        elif is_text:
            each = _numbered(path, each, coded, table)
        layout.append(each)
    return tuple(layout)


def _placed(spec: TrainingSpec, table: Table, inputs: Sequence[Feature]) -> dict[int, CategoryList]:
    """LightGBM lists categories in the order of its inputs, but not the inputs. The best match in that order counts."""
    assert spec.signature is not None
    lists, largest = spec.signature.categories, spec.largest or [0] * len(inputs)
    if all(each.place is not None for each in lists):
        return {each.place: each for each in lists if each.place is not None}
    texts = [written(table, each.column, slice(5000)) for each in inputs]

    def match(listed: CategoryList, place: int) -> float:
        (values, rows), is_text = texts[place], table.kinds[inputs[place].column] == "category"
        if inputs[place].category is not None or (not is_text and len(values) > 2 * len(listed.values) + 10):
            return 0.0
        found = places_among(values, listed.values)
        covered = (found[rows[rows >= 0]] >= 0).mean() if values else 0
        used = len(set(found.tolist()) - {-1}) / max(len(listed.values), 1)
        # The trees saw codes, so an input whose values went beyond them had none.
        possible = largest[place] < len(listed.values)
        return float(covered * (1 + used + (place in spec.categorical)) * (1 if possible else 0.1) + 0.1 * is_text)

    scores = np.array([[match(listed, place) for place in range(len(inputs))] for listed in lists])
    # best[i, j]: the highest total for the first i lists among the first j inputs.
    best = np.full((len(lists) + 1, len(inputs) + 1), -np.inf)
    best[0] = 0
    for row, own in enumerate(scores):
        best[row + 1, 1:] = np.maximum.accumulate(best[row, :-1] + own)
    placed, end = {}, len(inputs)
    for row in reversed(range(len(lists))):
        end = int(np.argmax(best[row, :end] + scores[row, :end]))
        placed[end] = lists[row]
    return placed


def _listed(path: str, feature: Feature, listed: CategoryList, table: Table) -> Feature:
    texts, _ = written(table, feature.column)
    values = _completed(listed.values, texts)
    present, unused = (
        table.frame[feature.column].notna().to_numpy(),
        set(range(len(values))) - set(places_among(texts, values).tolist()),
    )
    known = category_codes(table, feature.column, slice(None), values) >= 0
    if present.any() and known[present].mean() < 0.5:
        raise InputError(
            f"{path} knows {quoted(feature.name)} by the categories {listing(list(map(str, values)), 5)}, but the "
            f"table's column holds {listing(texts, 5)}. {_AS_IT_TAKES}."
        )
    fills = [values[at] for at in sorted(unused) if is_missing(text := str(values[at])) or text.lower() in NO_QUANTITY]
    fill = fills[0] if fills and not (present | known).all() else None
    return feature._replace(categories=values, dtype=listed.dtype, fill=fill)


def _completed(values: tuple[Any, ...], texts: Sequence[str]) -> tuple[Any, ...]:
    """A name that the file holds only in part is the first of the table's that fits."""
    spare, names = sorted(set(texts) - set(values)), []
    for place, value in enumerate(values):
        if isinstance(value, CutName):
            fitting = [text for text in spare if len(text) == value.length and text.startswith(value.start)]
            value = fitting[0] if fitting else (value.start + str(place)).ljust(value.length, "?")
            spare = [text for text in spare if text != value]
        names.append(value)
    return tuple(names)


def _numbered(path: str, feature: Feature, coded: bool, table: Table) -> Feature:
    """A column of categories for an input that takes numbers or codes."""
    values = table.frame[feature.column].cat.categories.tolist()
    if None not in (numbers := [as_number(value) for value in values]):
        return feature._replace(categories=tuple(values), numbers=tuple(numbers))  # type: ignore[arg-type]
    if is_yes_no(values):
        return feature._replace(
            categories=tuple(values), numbers=tuple(float(bool(truth(value_key(v)))) for v in values)
        )
    if not coded:
        raise _wrong_kind(path, feature, coded, table)
    values = sorted(text for text in written(table, feature.column)[0] if text not in EMPTY)
    return feature._replace(categories=tuple(values), numbers=tuple(map(float, range(len(values)))))


def with_hashed_spellings(
    path: str, layout: Sequence[Feature], table: Table, library: Any, model: Any
) -> tuple[Feature, ...]:
    """For a model that keeps only its categories' hashes: the spellings of which it knows the most."""
    texts = {place: written(table, each.column)[0][:2000] for place, each in enumerate(layout) if each.spelling}
    if not texts:
        return tuple(layout)
    asked = {spell(text) for own in texts.values() for text in own for spell in SPELLINGS.values()}
    result = list(layout)
    for place, known in library.known_categories(model, sorted(asked | set(_FILLS))).items():
        if place not in texts:
            continue
        feature, own = layout[place], texts[place]
        spelled = {name: set(map(SPELLINGS[name], own)) for name in (str(feature.spelling), *SPELLINGS)}
        best = max(spelled, key=lambda name: len(spelled[name] & known))
        fills = [fill for fill in _FILLS if fill in known and (fill in EMPTY or fill not in spelled[best])]
        if not spelled[best] & known and not fills:
            raise InputError(
                f"{path} knows none of the categories in the column {quoted(feature.column)}, such as "
                f"{listing(own, 3)}. It was probably fitted on codes or other spellings. {_AS_IT_TAKES}."
            )
        real = tuple(text for text in EMPTY if text in (feature.categories or ()) or (text in known and text in own))
        spare = [fill for fill in fills if fill not in own] or fills or ["nan"]
        result[place] = feature._replace(spelling=best, fill=spare[0], categories=real)
    return tuple(result)


def _wrong_kind(path: str, feature: Feature, coded: bool, table: Table) -> InputError:
    kind = table.kinds[feature.column]
    holds = f"is left out as {table.reasons.get(feature.column)}" if kind == "ignored" else f"holds {kind} values"
    return InputError(
        f"{path} takes {quoted(feature.name)} as a {'category' if coded else 'number'}, but that column {holds}. "
        f"{_AS_IT_TAKES}, or say how to read the column with --kind."
    )
