"""Show how a table was read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcpi.data.band import Rate
from jaxcpi.data.groups import Question, bands_given, strata_of, table_groups
from jaxcpi.data.roles import repeated_customers
from jaxcpi.data.secret import parse_mean, parse_secret
from jaxcpi.data.selection import selection_probabilities
from jaxcpi.errors import InputError
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table
from jaxcpi.tables.table import Table

_FORMAT = 1
_EXAMPLES = 5


def inspect(
    data: Any,
    *,
    label: str | None = None,
    secret: str | Sequence[str] | None = None,
    between: Sequence[Rate] | Sequence[Sequence[Rate]] | None = None,
    within: str | Sequence[str | None] | None = None,
    id: str | None = None,
    weight: str | None = None,
    reading: ReadOptions | None = None,
) -> dict[str, Any]:
    """Describe a path's or a frame's table as every other function would read it.

    The result has ``rows`` and ``columns``; with a label, ``label``; and with secrets, ``secrets`` and the first
    one's ``rate``. With ``between``, ``selection`` says how many rows ``equalize`` would keep, in all and of each side
    of each secret. Whatever depends on how the file was saved is under ``source``: its layout, the notices, and the
    spelling of its most frequent values.
    """
    table = read_table(data, reading)
    result: dict[str, Any] = {
        "format": _FORMAT,
        "rows": len(table),
        "columns": [_describe(table, name) for name in table.kinds],
    }
    frequent = {
        name: table.frame[name].value_counts().index[:_EXAMPLES].tolist()
        for name, kind in table.kinds.items()
        if kind == "category"
    }
    notices = [*table.notices, *(repeated_customers(table) if id is None else ())]
    source = {"layout": dict(table.layout), "notices": notices, "frequent": frequent}
    if label is not None and table.is_quantity(table.column(label)):
        about = _describe(table, table.column(label))
        result["label"] = {"name": about["name"], "classes": 0, "rows": [], "missing": about["missing"]}
    elif label is not None:
        codes, classes = table.labels(label)
        missing, *sizes = np.bincount(codes + 1, minlength=len(classes) + 1).tolist()
        result["label"] = {"name": table.column(label), "classes": len(classes), "rows": sizes, "missing": missing}
        source["classes"] = list(classes)
    if texts := [secret] if isinstance(secret, str) else list(secret or ()):
        source["secrets"], result["secrets"] = map(list, zip(*(_secret(table, text) for text in texts), strict=True))
        result["rate"] = result["secrets"][0]["rate"]
    if between is not None:
        scopes = (within,) if isinstance(within, str) else tuple(within or ())
        question = Question(
            secrets=tuple(texts), label=label, between=bands_given(between), within=scopes, id=id, weight=weight
        )
        result["selection"] = _selection(table, question)
    elif within is not None or weight is not None:
        raise InputError("--within and --weight say how rows are selected, so they need --between.")
    return result | {"source": source}


def _selection(table: Table, question: Question) -> dict[str, Any]:
    """Expected numbers, where they depend on which rows are drawn. Rows without a label are never trained on."""
    rows = np.arange(len(table))
    if question.label is not None:
        rows = rows[table.frame[table.column(question.label)].notna().to_numpy()]
    groups, cell = table_groups(table, question, rows)
    probabilities, secrets = selection_probabilities(groups, cell), []
    for group, stratum in zip(groups, strata_of(groups, cell), strict=True):
        inside = group.mix.rising[stratum]
        sides = [
            {"side": name, "rows": int(part.sum()), "kept": round(probabilities[part].sum())}
            for name, part in zip(group.sides, (inside, ~inside), strict=True)
        ]
        about = {"secret": group.text, "figure": group.figure, "rate": group.rate, "band": group.band.text}
        secrets.append(about | {"sides": sides})
    return {"rows": len(rows), "kept": round(probabilities.sum()), "secrets": secrets}


def _secret(table: Table, text: str) -> tuple[str, dict[str, Any]]:
    """A mean's ``rate`` is the mean, and its ``rows`` are those with a value."""
    if (column := parse_mean(text, table)) is not None:
        about = _describe(table, column)
        return f"mean({column})", {"column": column, "rows": len(table) - about["missing"], "rate": about["mean"]}
    size = int((secret := parse_secret(text, table)).mask(table).sum())
    return secret.text, {"column": secret.column, "rows": size, "rate": size / len(table)}


def _describe(table: Table, name: str) -> dict[str, Any]:
    kind, values = table.kinds[name], table.frame[name].dropna()
    about: dict[str, Any] = {"name": name, "kind": kind, "missing": len(table) - len(values)}
    if kind == "ignored":
        return about | {"reason": table.reasons[name]}
    if kind == "category":
        return about | {"distinct": len(values.cat.categories)}
    if values.empty:
        return about | dict.fromkeys(("mean", "min", "max") if kind == "number" else ("min", "max"))
    if kind == "date":
        return about | {"min": values.min().isoformat(), "max": values.max().isoformat()}
    with np.errstate(over="ignore", invalid="ignore"):
        mean = values.mean()
    mean = mean if np.isfinite(mean) else (values / len(values)).sum()
    return about | {"mean": float(mean), "min": float(values.min()), "max": float(values.max())}
