"""A secret in terms of a file's own inputs, and the best that the file says about it."""

import difflib
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from jaxcpi.errors import InputError
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.statement import LABEL_MEAN, LABEL_RATE, MEAN, SHARE, ScanResult, Statement
from jaxcpi.tables.spelling import find_name, fold, listing, match, quoted, suggestion, truth

_FORMS = "Write COL=VALUE, COL=A,B, COL>N, COL<N or mean(COL), in quotes if it has <, > or (."
_SIGN = re.compile(r"(?=(>=|<=|==|=|>|<))")
_UNNAMED = re.compile(r"(?:column_|input |[fx])?(\d+)", re.IGNORECASE)
_JOINS = ("_", "=")


class SecretQuery(NamedTuple):
    column: str
    group: Condition | None
    """None for the column's mean."""
    of_label: bool = False


def parse_secret(text: str, found: ScanResult) -> SecretQuery:
    """Names and values may hold signs too, so the file's inputs decide where the name ends."""
    if not isinstance(text, str):
        raise InputError(f"A secret is a string such as 'housing=yes', not a {type(text).__name__}.")
    if mean := re.fullmatch(r"\s*mean\((.+)\)\s*", text, re.DOTALL):
        if (column := _input(mean[1], found)) is None:
            return SecretQuery(_as_label(mean[1].strip(), found), None, True)
        if found.inputs[column] is not None and not _all_numbers(found.inputs[column] or "x"):
            raise InputError(f"{quoted(column)} holds categories, which have no mean. Write {column}=VALUE.")
        return SecretQuery(column, None)
    splits = [(text[: sign.start()].strip(), sign[1], text[sign.end(1) :].strip()) for sign in _SIGN.finditer(text, 1)]
    splits = [(name, "=" if sign == "==" else sign, rest) for name, sign, rest in splits if rest]
    if not splits or splits[0][0].endswith("!"):
        raise InputError(f"The secret {quoted(text)} does not say which rows it means. {_FORMS}")
    for name, sign, rest in sorted(splits, key=lambda split: -len(split[0])):
        if (column := _input(name, found)) is not None and not name.endswith(("<", ">", "=")):
            return SecretQuery(column, _decoded(_group(column, sign, rest, found), found))
    name, sign, rest = splits[0]
    if sign == "=" and (group := _one_hot(name, rest, found)) is not None:
        return SecretQuery(group.column, group)
    if sign == "=" and (group := _of_one_category(name, rest, found)) is not None:
        return SecretQuery(group.column, group)
    if sign != "=":
        raise InputError(f"The model has no input {quoted(name)}. {suggestion(name, list(found.inputs), 'inputs')}")
    label = _as_label(name, found)
    return SecretQuery(label, Condition(label, "=", _classes(name, rest, found)), True)


def _input(name: str, found: ScanResult) -> str | None:
    names = [each for each in found.inputs if each]
    if (column := find_name(name.strip(), names)) is None and (place := _UNNAMED.fullmatch(name.strip())):
        return next(
            (each for each in (f"Column_{place[1]}", f"f{place[1]}", f"input {place[1]}", place[1]) if each in names),
            None,
        )
    # A ColumnTransformer puts its step's name before a column's.
    prefixed = [each for each in names if each.endswith(f"__{name.strip()}")]
    return prefixed[0] if column is None and len(prefixed) == 1 else column


def _all_numbers(texts: Iterable[str]) -> bool:
    return all(re.fullmatch(r"-?\d+(\.\d*)?(e[-+]?\d+)?|nan", text) for text in texts)


def _number(text: str, column: str) -> float:
    try:
        value = float(text) if (said := truth(text)) is None else float(said)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"The model takes {quoted(column)} as a number, and {quoted(text)} is not one.")
    return value


def _group(column: str, sign: str, rest: str, found: ScanResult) -> Condition:
    categories, values = found.inputs[column], [part.strip() for part in rest.split(",")] if sign == "=" else [rest]
    if categories is None:
        return Condition(column, sign, tuple(dict.fromkeys(_number(value, column) for value in values)))
    if sign != "=":
        if not categories or not _all_numbers(categories):
            raise InputError(f"{quoted(column)} holds categories, which {sign} cannot compare. Write {column}=VALUE.")
        compared = Condition(column, sign, (_number(rest, column),))
        return Condition(column, "=", tuple(each for each in categories if compared.holds(float(each))) or (rest,))
    if not categories:
        return Condition(column, "=", tuple(dict.fromkeys(values)))
    values = [rest] if match([rest], categories)[0] >= 0 else values
    for value, place in zip(values, places := match(values, categories), strict=True):
        if place < 0 and not (_all_numbers([value, *categories])):
            raise InputError(
                f"The model knows no {quoted(value)} in {quoted(column)}. {suggestion(value, categories, 'values')}"
            )
    return Condition(
        column,
        "=",
        tuple(sorted({value if place < 0 else categories[place] for value, place in zip(values, places, strict=True)})),
    )


def _decoded(group: Condition, found: ScanResult) -> Condition:
    """An encoder's output that is 1, as the category that it stands for."""
    return next(
        (Condition(column, "=", (text,)) for (column, text), each in found.encoded.items() if each == group), group
    )


def _one_hot(name: str, value: str, found: ScanResult) -> Condition | None:
    """``housing=yes``, where the model has the input ``housing_yes``."""
    column = next((each for join in _JOINS if (each := _input(f"{name}{join}{value}", found))), None)
    return None if column is None or found.inputs[column] is not None else Condition(column, "=", (1.0,))


def _of_one_category(name: str, value: str, found: ScanResult) -> Condition | None:
    """``housing_yes=1``, where the model has the input ``housing``."""
    pairs = {f"{column}_{text}": (column, text) for column, texts in found.inputs.items() for text in texts or ()}
    pair = pairs.get(find_name(name, list(pairs)) or "") if truth(value) else None
    return None if pair is None else Condition(pair[0], "=", (pair[1],))


def _as_label(name: str, found: ScanResult) -> str:
    """A name that is no input's stands for the label, unless it looks like a slip."""
    if found.label is not None and find_name(name, [found.label]):
        return found.label
    keys = {fold(each)[:100]: each for each in list(found.inputs)[:10_000]}
    near = [keys[key] for key in difflib.get_close_matches(fold(name)[:100], keys, 1, 0.8)]
    near += [
        each
        for key, each in keys.items()
        if key.rpartition("__")[2].startswith(tuple(fold(name) + join for join in _JOINS))
    ]
    if fold(name) == "label" or not (near or found.label or _UNNAMED.fullmatch(name)):
        return found.label or name
    hint = (
        f"Did you mean {listing(list(dict.fromkeys(near)), 5)}?"
        if near
        else suggestion(name, list(found.inputs), "inputs")
    )
    raise InputError(
        f"The model has no input {quoted(name)}. {hint} For its label, write {quoted(found.label or 'label')}."
    )


def _classes(name: str, rest: str, found: ScanResult) -> tuple[str, ...]:
    if found.classes is not None and not found.classes and truth(rest) is None:
        raise InputError(f"The model has no input {quoted(name)}, and its label is a quantity. Write mean({name}).")
    classes = list(found.classes or "01")
    values = [rest] if match([rest], classes)[0] >= 0 else [part.strip() for part in rest.split(",")]
    places = match(values, classes)
    if places == [-1] and rest in ("0", "1") and len(classes) == 2 and not _all_numbers(classes):
        places = [int(rest)]
    if min(places) < 0 and found.classes is not None:
        raise InputError(
            f"The model has no input {quoted(name)}, and its label has no class {quoted(values[places.index(-1)])}. "
            f"Its classes are {listing(classes)}. {suggestion(name, list(found.inputs), 'inputs')}"
        )
    return tuple(sorted({value if place < 0 else classes[place] for value, place in zip(values, places, strict=True)}))


def best(statements: Iterable[Statement]) -> Statement | None:
    """The narrowest. One that needs a guess must be narrower by a fifth, for each thing that it guesses."""
    told = [each for each in statements if each.is_sound and each.width < (1 if each.is_share else math.inf)]
    return min(told, key=lambda each: (each.width + 1e-5) * 1.25 ** (each.estimate + len(each.assumes)), default=None)


def told_about(asked: SecretQuery, found: ScanResult) -> Iterator[Statement]:
    if asked.of_label:
        yield from _of_label(asked, found)
    elif asked.group is None:
        yield from (each for each in found.statements if (each.figure, each.column) == (MEAN, asked.column))
        yield from (each for tell in found.means for each in tell(asked.column))
    else:
        yield from _shares(asked.group, found)


def _shares(group: Condition, found: ScanResult) -> Iterator[Statement]:
    def direct(own: Condition) -> Iterator[Statement]:
        forms = [own]
        if not own.of_numbers and _all_numbers(own.values):
            forms.append(own._replace(values=tuple(map(float, own.values))))
        coded = [found.encoded.get((own.column, value)) for value in own.values]
        if coded[0] is not None and all(each is not None and each.column == coded[0].column for each in coded):
            forms.append(coded[0]._replace(values=tuple(each.values[0] for each in coded if each)))
        return (each for form in forms for tell in found.shares for each in tell(form))

    yield from direct(group)
    categories = found.inputs.get(group.column)
    if not group.of_numbers and categories:
        # Encoders have one input for each category, perhaps but for one.
        others = [each for each in categories if each not in group.values] if len(categories) <= 64 else []
        own, rest = (
            _summed([best(direct(group._replace(values=(each,)))) for each in values])
            for values in (group.values, others)
        )
        yield from [own] if own and len(group.values) > 1 else []
        if rest is not None and (group.column, others[0]) in found.encoded:
            yield _complement(
                replace(rest, assumes=(*rest.assumes, f"{group.column} has no other values, and none missing"))
            )


def _summed(parts: list[Statement | None]) -> Statement | None:
    told = [each for each in parts if each is not None]
    if not told or len(told) < len(parts):
        return None
    low, high = (min(sum(getattr(each, end) for each in told), 1) for end in ("low", "high"))
    assumes = tuple(dict.fromkeys(text for each in told for text in each.assumes))
    return replace(told[0], low=low, high=high, estimate=any(each.estimate for each in told), assumes=assumes)


def _complement(share: Statement) -> Statement:
    return replace(share, low=1 - (share.high or 0), high=1 - (share.low or 0))


def _of_label(asked: SecretQuery, found: ScanResult) -> Iterator[Statement]:
    overall = [each for each in found.statements if each.within is None and each.column is None and each.is_sound]
    classes, means = list(found.classes or "01"), [each for each in overall if each.figure == LABEL_MEAN]
    rates = {name: best(each for each in overall if (each.figure, each.of) == (LABEL_RATE, name)) for name in classes}
    if not found.classes and (mean := best(means)) is not None and (mean.high or 0) >= 0 and (mean.low or 0) <= 1:
        rates["1"] = rates["1"] or replace(mean, figure=SHARE, assumes=(*mean.assumes, "the label holds only 0 and 1"))
    if len(classes) == 2 and (second := rates[classes[1]]) is not None:
        rates[classes[0]] = _complement(second)
    if asked.group is not None:
        yield from filter(None, [_summed([rates.get(name) for name in asked.group.values])])
    elif means:
        yield from means
    elif len(classes) == 2 and (rate := rates[classes[1]]) is not None:
        first, last = map(float, classes) if _all_numbers(classes) else (0, 1)
        low, high = sorted(first + (last - first) * (end or 0) for end in (rate.low, rate.high))
        yield replace(rate, figure=LABEL_MEAN, low=low, high=high)
