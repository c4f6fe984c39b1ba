"""What scikit-learn's trees, forests and boosted models state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcpi.formats.forest import first_tree
from jaxcpi.formats.forest.counts import Counts, Labels, name_inputs
from jaxcpi.formats.forest.inputs import Input
from jaxcpi.formats.forest.nodes import LEFT, Forest
from jaxcpi.formats.forest.regions import Layout
from jaxcpi.formats.scanning.bins import add_quantiles
from jaxcpi.formats.scanning.columns import SURE, TracedColumn
from jaxcpi.formats.sklearn.trees import from_histograms, from_trees, input_order
from jaxcpi.formats.statement import LABEL_MEAN, SINGLE, UNWEIGHTED, WEIGHTED, ScanResult, about, assuming

_MOST_NODES = 1_500_000
_SAMPLED = "Each tree counts a sample of the rows, so its shares are estimates."


def scan_trees(
    found: ScanResult, model: Any, members: Sequence[Any], columns: Sequence[TracedColumn], boosted: bool
) -> None:
    """``members`` are estimators with a ``tree_``. Only the first ones are read if they are very large."""
    trees = [member.tree_ for member in members]
    trees = trees[: 1 + np.searchsorted(np.cumsum([len(tree.feature) for tree in trees]), _MOST_NODES)]
    forest = from_trees(trees, len(columns), getattr(model, "estimators_features_", None))
    rows = np.concatenate([tree.n_node_samples for tree in trees]).astype(float)
    if (rows <= 1).all():
        return
    held_out = boosted and getattr(model, "n_iter_no_change", None) is not None
    weighted = not np.array_equal(forest.nodes.weight, rows)
    bagged = hasattr(model, "estimators_features_") or getattr(model, "bootstrap", False)
    samples = (
        len(trees) if held_out else np.shape(model.estimators_)[1] * (model.subsample < 1) if boosted else int(bagged)
    )
    counts = _counts(found, forest, rows, columns, samples, single=True)
    total = getattr(model, "_n_samples", None)
    if total is not None:
        found.add_rows(total, total, "the forest's number of samples")
    else:
        found.add_rows(most := counts.totals.max(), None if samples else most, counts.where)
    if bagged:
        # A bootstrap weighs a row by how often it was drawn. Newer ones also draw rows by their weights.
        weighted = (
            getattr(model, "class_weight", None) is not None or getattr(model, "_sample_weight", None) is not None
        )
        weighted |= bool((forest.nodes.weight % 1).any())
        counts = counts.weighted() if weighted and getattr(model, "_sample_weight", None) is not None else counts
    if boosted:
        labels = _boosted_labels(found, model, counts) if not (weighted or samples) else []
    else:
        labels = list(_labels(found, model, trees, counts, weighted))
    replace(counts, labels=labels).tell(found)


def _counts(
    found: ScanResult, forest: Forest, rows: np.ndarray, columns: Sequence[TracedColumn], samples: int, single: bool
) -> Counts:
    """A split that meets no missing value sends them to its larger side."""
    layout, nodes, inputs = Layout(forest), forest.nodes, []
    learned = ((nodes.missing == LEFT) != (rows[nodes.left] > rows[nodes.right])) | (nodes.threshold > 1e299)
    for feature, column in enumerate(columns):
        splits, listed = layout.splits_of(feature), forest.categories.get(feature)
        own = Input(
            name="", gaps=True if learned[splits].any() and (nodes.missing == LEFT).any() else None, single=single
        )
        if listed is not None:
            found.add_categories(column.name, listed, "its list of categories")
            names = {code: name for code, name in enumerate(listed) if name != "nan"}
            own = replace(own, categories=names, complete=True, gaps=len(names) < len(listed) or bool(own.gaps))
        elif np.isnan(layout.threshold[splits]).any():
            own = replace(
                own, categories={code: str(code) for at in splits.tolist() for code in nodes.subsets.get(at, ())}
            )
        inputs.append(own.of(column))
    name_inputs(found, inputs)
    if samples:
        found.note(_SAMPLED)
    return Counts(
        layout=layout, inputs=inputs, weight=rows, trees=np.flatnonzero(rows[forest.roots] > 0), samples=samples
    )


def _labels(found: ScanResult, model: Any, trees: Sequence[Any], counts: Counts, weighted: bool) -> Iterator[Labels]:
    """Every node holds its rows' mean label. The first tree serves for the groups, and all the roots for the whole."""
    tree, layout, classes = trees[0], counts.layout, list(found.classes or ())
    criterion = getattr(getattr(model, "estimator_", model), "criterion", "")
    if tree.value.shape[1] != 1 or tree.value.shape[2] != max(len(classes), 1) or criterion == "absolute_error":
        return
    if getattr(model, "monotonic_cst", None) is not None:
        return  # Constraints clip the values.
    leaves = first_tree.leaves_of(layout, 0)
    values, roots = tree.value[leaves, 0], np.array([each.value[0, 0] for each in trees])
    if classes:  # Older files hold the classes' weights, and not their shares.
        values, roots = (each / each.sum(axis=1, keepdims=True) for each in (values, roots))
    rows, spread = counts.weight[leaves], float(tree.impurity[0]) ** 0.5 if criterion != "poisson" else abs(roots).max()
    if weighted:
        masses = values * tree.weighted_n_node_samples[leaves, None]
        hits = first_tree.without_class_weights(masses[:, 1], masses[:, 0], rows) if len(classes) == 2 else None
        if hits is None or counts.samples:
            found.add(about(WEIGHTED, roots[:, -1].mean(), 0, "the trees' roots", estimate=bool(counts.samples)))
            return
        values = np.stack([rows - hits, hits], axis=1) / rows[:, None]
    named: Sequence[tuple[int, str | None]] = list(enumerate(classes))[len(classes) == 2 :] or [(0, None)]
    for place, name in named:
        yield (labels := Labels(0, first_tree.at_nodes(layout, leaves, values[:, place] * rows), name, spread))
        if not counts.samples:
            found.add(counts.label_overall(labels))
    if counts.samples:
        mean, drawn = roots.mean(axis=0), counts.totals.sum()
        if classes:
            error = SURE * (np.sqrt(mean * (1 - mean) / drawn) + 2 / drawn)
            found.add_class_rates(mean, error, "the trees' roots", classes, estimate=True)
        else:
            found.add(about(LABEL_MEAN, mean[0], SURE * spread / drawn**0.5, "the trees' roots", estimate=True))


def _boosted_labels(found: ScanResult, model: Any, counts: Counts) -> list[Labels]:
    """Its leaves hold whole Newton steps from the start."""
    start, leaves = model.init_, first_tree.leaves_of(counts.layout, 0)
    rows, steps = counts.weight[leaves], counts.layout.forest.nodes.value[leaves]
    if model.loss == "squared_error" and hasattr(start, "constant_"):
        sums = first_tree.at_nodes(counts.layout, leaves, rows * (start.constant_.item() + steps))
        return [Labels(0, sums, None, float(abs(steps).max()))]
    if len(getattr(start, "class_prior_", ())) != 2:
        return []
    return _whole_labels(found, counts, leaves, rows * start.class_prior_[1] * (1 + steps * start.class_prior_[0]))


def _whole_labels(found: ScanResult, counts: Counts, leaves: np.ndarray, hits: np.ndarray) -> list[Labels]:
    whole = first_tree.whole_rows(hits, counts.weight[leaves])
    name = (found.classes or "01")[-1]
    return [] if whole is None else [Labels(0, first_tree.at_nodes(counts.layout, leaves, whole), name)]


def _add_bin_edges(found: ScanResult, model: Any, columns: Sequence[TracedColumn], rows: float, held_out: bool) -> None:
    """A column with more values than bins is cut at its quantiles. Prediction does not use these."""
    mapper, order = model._bin_mapper, input_order(model)
    sampled = held_out or not 0 < rows <= (mapper.subsample or np.inf)
    margin = SURE * 0.5 / min(rows or 1e4, mapper.subsample or np.inf) ** 0.5 if sampled else 0.0
    with found.changing(assuming(UNWEIGHTED)) as own:
        for place, edges, coded in zip(order.tolist(), mapper.bin_thresholds_, mapper.is_categorical_, strict=True):
            if coded or not len(edges):
                continue
            if len(edges) == mapper.n_bins - 2 and len(np.unique(np.diff(edges))) > 1:
                add_quantiles(own, columns[place], edges, margin, "the edges of its bins")
            else:
                own.note("The edges of its bins also show which values each column has.")


def scan_histograms(found: ScanResult, model: Any, columns: Sequence[TracedColumn]) -> None:
    """With early stopping it holds some rows back, so that all its trees count one sample."""
    forest, start = from_histograms(model), np.ravel(model._baseline_prediction)
    held_out = bool(getattr(model, "_use_validation_data", False) and model.do_early_stopping_)
    _add_bin_edges(found, model, columns, forest.nodes.weight.max(initial=0), held_out)
    if not forest.nodes.weight.any() and not start.any():
        return
    counts = _counts(found, forest, forest.nodes.weight, columns, len(forest.roots) * held_out, single=False)
    total, part = counts.totals.max(), model.validation_fraction
    if held_out and isinstance(part, float):
        found.add_rows(
            np.floor(total / (1 - part)),
            np.ceil((total + 1) / (1 - part)),
            "node counts and validation_fraction",
            estimate=True,
        )
    else:
        found.add_rows(total, None if held_out else total, counts.where)
    leaves, labels = first_tree.leaves_of(counts.layout, 0), []
    rows, steps, l2 = counts.weight[leaves], forest.nodes.value[leaves] / model.learning_rate, model.l2_regularization
    more: dict[str, Any] = {"estimate": held_out, "assumes": (UNWEIGHTED,)}
    if getattr(model, "class_weight", None) is not None:
        found.add(about(WEIGHTED, float(first_tree.expit(start[-1])), SINGLE, "the baseline", estimate=held_out))
    elif found.classes:
        rates = np.exp(scores := np.append([0] * (len(start) == 1), start)) / np.exp(scores).sum()
        # The rows that it holds back have the same classes, to within a row.
        found.add_class_rates(rates, SINGLE + 2 * held_out / total, "the baseline", found.classes, **more)
        hits = rows * rates[1] + steps * (rows * rates[0] * rates[1] + l2)
        labels = _whole_labels(found, counts, leaves, hits) if len(rates) == 2 else []
        found.add(*map(counts.label_overall, labels))
    elif model.loss in ("squared_error", "poisson", "gamma"):
        mean = start[0] if model.loss == "squared_error" else np.exp(start[0])
        spread = first_tree.label_spread(counts.layout, total) * (1 if model.loss == "squared_error" else max(mean, 1))
        error = SINGLE * abs(mean) + held_out * SURE * spread * (0.5 / total) ** 0.5
        found.add(about(LABEL_MEAN, mean, error, "the baseline", **more))
        residuals = first_tree.at_nodes(counts.layout, leaves, steps * (rows + l2))
        if model.loss == "squared_error" and first_tree.gains_fit(counts.layout, 0, residuals, counts.weight, l2):
            labels = [Labels(0, counts.weight * mean + residuals, None, spread)]
    replace(counts, labels=labels).tell(found)
