"""Scanning one of scikit-learn's objects: its own fields, and the steps of a pipeline or a column transformer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcpi.formats.objects.contents import contents_of, is_part
from jaxcpi.formats.objects.part import Part, is_fitted
from jaxcpi.formats.scanning.columns import TracedColumn, TracedColumns
from jaxcpi.formats.sklearn import scan_trees
from jaxcpi.formats.sklearn.fields import KNOWN_FIELDS, STORED_ROWS_FIELDS
from jaxcpi.formats.sklearn.fitted import library_of
from jaxcpi.formats.sklearn.scan_steps import ROW_COUNTS, RULES, add_row_counts
from jaxcpi.formats.statement import CATEGORIES, ROWS, SEED, STORED_ROWS, UNWEIGHTED, ScanResult, Statement, assuming

_WITH_TREES = ("DecisionTree", "ExtraTree", "RandomForest", "GradientBoosting", "Bagging")
_TREE_FIELDS = ("estimators_", "tree_", "_n_samples", "_n_samples_bootstrap", "_max_samples")
_RESAMPLED = "the rows are counted after the pipeline has resampled them"


def read(found: ScanResult, part: Part) -> TracedColumns:
    part.account_for(KNOWN_FIELDS)
    if "Pipeline" in part.kinds:
        return _pipeline(found, part, [step for _, step in part.fields.pop("steps") if is_part(step)])
    for name in STORED_ROWS_FIELDS:
        if (rows := part.fields.pop(name, None)) is not None and getattr(rows, "shape", (1,))[0]:
            count = float(rows.shape[0]) if hasattr(rows, "shape") else None
            where = f"{part.owner}'s {name.strip('_').replace('_', ' ')}"
            found.add(Statement(figure=STORED_ROWS, low=count, high=count, where=where))
    for name in ("class_weight_", "_expanded_class_weight"):
        if np.all(part.fields.get(name) == 1):
            part.account_for([name])
    add_row_counts(found, part.fields, part.owner)
    part.account_for(ROW_COUNTS)
    if "ColumnTransformer" in part.kinds:
        part.account_for(["transformers"])  # The steps as they were given. It fits copies of them.
    return _fitted(found, part, part.columns) if part.columns is not None and is_fitted(part.value) else None


def _fitted(found: ScanResult, part: Part, columns: Sequence[TracedColumn]) -> TracedColumns:
    model, kinds = part.value, part.kinds
    if any(kind.startswith(_WITH_TREES) for kind in kinds) and library_of(model) != "imblearn":
        members = contents_of(part.fields.get("estimators_")).parts or [model]
        if all(hasattr(each, "tree_") for each in members):
            boosted = any(kind.startswith("GradientBoosting") for kind in kinds)
            scan_trees.scan_trees(found, model, members, columns, boosted)
            part.account_for(_TREE_FIELDS)
        elif "_n_samples" in part.fields:
            if rows := part.fields["_n_samples"]:
                found.add_rows(rows, rows, f"{part.owner}'s number of samples")
            part.account_for(["_n_samples", "_max_samples"])
    elif part.fields.get("_predictors"):
        scan_trees.scan_histograms(found, model, columns)
        part.account_for(["_predictors", "_baseline_prediction", "_bin_mapper"])
    elif "ColumnTransformer" in kinds:
        return _side_by_side(found, part, part.fields.pop("transformers_"), columns)
    elif "FeatureUnion" in kinds:
        steps = [(*pair, slice(None)) for pair in part.fields.pop("transformer_list")]
        return _side_by_side(found, part, steps, columns)
    elif "FunctionTransformer" in kinds:
        return columns if model.func is None else [column.after("function") for column in columns]
    elif (rule := next((RULES[kind] for kind in kinds if kind in RULES), None)) is not None:
        part.account_for(rule.fields.split())
        with found.changing(assuming(UNWEIGHTED) if rule.takes_weights else assuming()) as own:
            return rule.read(own, model, columns, part.owner)
    return None


def _pipeline(found: ScanResult, part: Part, steps: Sequence[Any]) -> TracedColumns:
    """Steps after a sampler count other rows. So does one whose count differs, as if it had been fitted apart."""
    columns, first, resampled, rows = part.columns, part.first, False, None
    for step in steps:
        nested = ScanResult(classes=found.classes)
        outputs = part.visit(nested, step, columns, first)
        counts = [each for each in nested.statements if each.figure == ROWS and each.certainty == "exact"]
        if counts:
            rows = rows or counts[0]
            resampled = resampled or not rows.meets(counts[0])
        found.include(nested, _after_resampling if resampled else assuming())
        found.classes = nested.classes if found.classes is None else found.classes
        if hasattr(step, "sampling_strategy_"):
            resampled = True
        else:
            columns, first = outputs, False
    return columns


def _after_resampling(told: Statement) -> Statement:
    if told.figure in (CATEGORIES, SEED, STORED_ROWS):
        return told
    return replace(told, estimate=True, assumes=(*told.assumes, _RESAMPLED))


def _side_by_side(
    found: ScanResult, part: Part, steps: Sequence[Any], columns: Sequence[TracedColumn]
) -> TracedColumns:
    outputs: list[TracedColumns] = []
    for _, step, picked in steps:
        own = _picked(columns, picked)
        if own != [] and step != "drop":
            outputs.append(own if isinstance(step, str) else part.visit(found, step, own))
    return None if None in outputs else [column for each in outputs for column in each or ()]


def _picked(columns: Sequence[TracedColumn], picked: Any) -> list[TracedColumn] | None:
    places = {column.name: place for place, column in enumerate(columns)}
    if isinstance(picked, slice):
        start, stop = (
            places.get(end, -2) + extra if isinstance(end, str) else end
            for end, extra in ((picked.start, 0), (picked.stop, 1))
        )
        return list(columns[start : stop : picked.step])
    picked = picked.data if hasattr(picked, "future_dtype") else picked  # How scikit-learn 1.5 lists the remainder.
    keys = [picked] if isinstance(picked, str | int) else list(picked)
    if keys and isinstance(keys[0], bool | np.bool_):
        return [column for column, keep in zip(columns, keys, strict=True) if keep]
    if any(isinstance(key, str) and key not in places for key in keys):
        return None
    return [columns[places[key] if isinstance(key, str) else key] for key in keys]
