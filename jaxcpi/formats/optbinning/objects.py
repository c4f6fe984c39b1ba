"""What optbinning's objects state. Each binning table counts the rows and the events in every bin of its column."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.formats.objects.part import Part
from jaxcpi.formats.scanning.bins import add_bins
from jaxcpi.formats.scanning.columns import TracedColumn, TracedColumns, fitting, named, with_categories
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.statement import (
    LABEL_MEAN,
    RANGE,
    SHARE,
    SINGLE,
    UNWEIGHTED,
    ScanResult,
    Statement,
    about,
    assuming,
)

_BINNINGS = ("OptimalBinning", "ContinuousOptimalBinning", "MulticlassOptimalBinning")
_TABLE = "the binning table"
_SETTINGS = ("variable_names", "categorical_variables", "fixed_variables", "special_codes", "user_splits", "name")
_MOST_LISTED = 64


class _Bins(NamedTuple):
    """The ordinary bins come first. Those of the special codes follow, and the last one has the missing values."""

    rows: np.ndarray
    labels: np.ndarray
    """[bins, classes]: each class's rows. For a quantity, [bins, 1]: its sums."""
    classes: list[str]


def read(found: ScanResult, part: Part) -> TracedColumns:
    part.account_for(_SETTINGS)
    outputs = None
    if not part.fields.get("_is_fitted"):
        pass
    elif "BinningProcess" in part.kinds:
        binnings = part.value._binned_variables
        columns = named(found, fitting(part.columns, list(binnings)))
        for column, binning in zip(columns, binnings.values(), strict=True):
            part.visit(found, binning, [column])
        selected = zip(columns, part.value._support, strict=True)
        outputs = [column.after("binning") for column, keep in selected if keep]
    elif "Scorecard" in part.kinds:
        binned = part.visit(found, part.fields.pop("binning_process_"), part.columns, part.first)
        part.visit(found, part.fields.pop("estimator_"), binned)
        part.account_for(["scaling_method_params"])
    elif part.kinds[0] in _BINNINGS:
        _add_table(found, part)
    else:
        return None
    # The private fields of these classes hold the same tables again, figures computed from them, and times.
    part.account_for(name for name in part.fields if name.startswith("_"))
    return outputs


def _add_table(found: ScanResult, part: Part) -> None:
    binning, table = part.value, part.value._binning_table
    (column,) = named(found, fitting(part.columns, [binning.name or "input 0"]))
    if hasattr(table, "sums"):
        bins = _Bins(np.asarray(table.n_records, float), np.asarray(table.sums, float)[:, None], [])
    elif hasattr(table, "n_nonevent"):
        bins = _Bins((both := np.column_stack([table.n_nonevent, table.n_event])).sum(axis=1), both, ["0", "1"])
    else:
        bins = _Bins(table.n_event.sum(axis=1), table.n_event, list(map(str, table.classes)))
    found.classes = bins.classes if found.classes is None else found.classes
    if len(found.classes) == len(bins.classes):
        bins = bins._replace(classes=list(found.classes))
    found.add_rows(binning._n_samples, binning._n_samples, _TABLE)
    if bins.rows.sum() != binning._n_samples or getattr(binning, "class_weight", None) is not None:
        found.add_unread(f"{_TABLE} of {column.name}, whose rows were weighted or partly left out")
        return
    with found.changing(assuming(UNWEIGHTED)) as own:
        _add_label(own, bins, slice(None), None)
        if getattr(table, "dtype", "numerical") == "numerical":
            _add_numbers(own, column, table, bins)
        elif table.user_splits is None and isinstance(table.categories, Iterable):
            _add_categories(own, column, table, bins)
        else:
            own.add_unread(f"the categories in {_TABLE} of {column.name}")


def _add_label(found: ScanResult, bins: _Bins, chosen: Any, within: str | None) -> None:
    if rows := bins.rows[chosen].sum():
        means = bins.labels[chosen].sum(axis=0) / rows
        if bins.classes:
            found.add_class_rates(means, 0, _TABLE, bins.classes, within=within)
        else:
            found.add(about(LABEL_MEAN, means[0], SINGLE * abs(means[0]), _TABLE, within=within))


def _add_numbers(found: ScanResult, column: TracedColumn, table: Any, bins: _Bins) -> None:
    """A bin holds its lower edge. A special code is a number too, so its rows may be in any group."""
    splits, total = np.asarray(table.splits, float), bins.rows.sum()
    ordinary, special = bins.rows[: len(splits) + 1], bins.rows[len(splits) + 1 : -1].sum()
    known = getattr(table, "min_x", None) is not None and not special
    ends = (float(table.min_x), float(table.max_x)) if known else None
    if ends is not None:
        found.add(Statement(figure=RANGE, column=column.name, low=ends[0], high=ends[1], where=_TABLE))
    tell = add_bins(found, column, splits, ordinary / total, _TABLE, ends=ends, unplaced=special / total)
    for place, split in enumerate(splits[:_MOST_LISTED].tolist()):
        found.add(*tell(above := Condition(column.name, ">=", (split,))))
        if not special:
            _add_label(found, bins, slice(place + 1, len(ordinary)), above.text)


def _add_categories(found: ScanResult, column: TracedColumn, table: Any, bins: _Bins) -> None:
    """The splits are of the categories' places in a list. The rare ones share a bin after the ordinary ones."""
    listed, rare, total = list(table.categories), list(table.cat_others), bins.rows.sum()
    texts = np.array(with_categories(found, column, [*listed, *rare], _TABLE))
    places = np.append(np.digitize(np.arange(len(listed)), table.splits), [len(table.splits) + 1] * len(rare))
    groups: Sequence[set[str]] = [set(texts[places == place].tolist()) for place in range(int(places.max()) + 1)]

    def tell(group: Condition) -> Iterator[Statement]:
        if group.column == column.name and not group.of_numbers:
            low = sum(rows for rows, own in zip(bins.rows, groups, strict=False) if own <= set(group.values))
            high = sum(rows for rows, own in zip(bins.rows, groups, strict=False) if own & set(group.values))
            told = Statement(figure=SHARE, low=float(low / total), high=float(high / total), where=_TABLE)
            yield replace(told, column=column.name, of=group.text, assumes=column.assumes)

    found.shares.append(tell)
    for place, own in enumerate(groups[:_MOST_LISTED]):
        if own:
            found.add(*tell(group := Condition(column.name, "=", tuple(sorted(own)))))
            _add_label(found, bins, [place], group.text)
