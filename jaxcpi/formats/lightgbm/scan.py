"""What LightGBM's file states: counts at every node, the label through its first tree, and each input's range."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxcpi.formats.forest import first_tree
from jaxcpi.formats.forest.boosters import read_trees
from jaxcpi.formats.forest.counts import Counts, Labels, assumed_of, name_inputs
from jaxcpi.formats.forest.first_tree import expit, logit
from jaxcpi.formats.forest.inputs import Input
from jaxcpi.formats.forest.nodes import Forest
from jaxcpi.formats.forest.regions import Layout
from jaxcpi.formats.format import FilePath
from jaxcpi.formats.lightgbm import fields
from jaxcpi.formats.lightgbm.read import Text, categories_in, file_contents
from jaxcpi.formats.scanning.columns import SURE, TracedColumns, fitting, ordinal
from jaxcpi.formats.statement import (
    LABEL_MEAN,
    LABEL_RATE,
    RANGE,
    ROWS,
    SINGLE,
    UNWEIGHTED,
    WEIGHTED,
    ScanResult,
    Statement,
    about,
    assuming,
)
from jaxcpi.tables.spelling import quoted

_CLASSIFYING = ("binary", "multiclass", "multiclassova", "cross_entropy", "xentropy")
_LOGARITHMIC = ("poisson", "gamma", "tweedie")
_TOO_MANY_TO_ROUND = 100_000
_LIKE_VERSION_4 = "this version of LightGBM fills in its file as version 4 does"
_NO_INIT_SCORE = "it was trained without init_score"
_ALL_ROWS = "it was trained on the whole of its Dataset, and not on a subset"
_START = "the first tree's start"


def scan(found: ScanResult, text: Text, forest: Forest, columns: TracedColumns = None) -> None:
    _account_for_fields(found, text)
    tested = text.head.get("version", "v2") in fields.TESTED_VERSIONS
    with found.changing(assuming() if tested else assuming(_LIKE_VERSION_4)) as part:
        _scan_trees(part, text, forest, columns)


def _account_for_fields(found: ScanResult, text: Text) -> None:
    for key in sorted(text.head.keys() - fields.HEAD):
        found.add_unread(f"the line {quoted(key)} of its header")
    for key in sorted(text.settings.keys() - fields.KNOWN_SETTINGS):
        if text.settings[key] not in ("", "0", "1", "-1"):  # A newer version's switch tells nothing.
            found.add_unread(f"the setting {key}")
    if text.other_lines:
        found.add_unread(f"the text after its trees that starts with {quoted(text.other_lines[0][:40])}")
    first_tree.note_balance(found, "scale_pos_weight", _setting(text, "scale_pos_weight", 1))
    positive, negative = (_setting(text, f"{side}_bagging_fraction", 1) for side in ("pos", "neg"))
    if positive != negative:
        name, value = ("neg_bagging_fraction", negative) if negative < positive else ("pos_bagging_fraction", positive)
        rate = negative / (negative + positive)
        meaning = f"If that was chosen to balance the classes, the second class's rate is {rate:.2%}."
        found.add_derived_setting(name, value, meaning)


def _scan_trees(found: ScanResult, text: Text, forest: Forest, columns: TracedColumns) -> None:
    layout, objective = Layout(forest), text.head.get("objective", "").split(" ")[0]
    per_round = int(text.head["num_class"])
    if found.classes is None and objective not in ("", "custom"):
        found.classes = list(map(str, range(max(per_round, 2)))) if objective in _CLASSIFYING else []
    counts = _counts(found, text, layout)
    most_rows = max((each.high or np.inf for each in found.statements if each.figure == ROWS), default=np.inf)
    all_seen = most_rows <= _setting(text, "bin_construct_sample_cnt", 200_000)
    counts = replace(counts, inputs=list(_inputs(found, text, layout, columns, all_seen)))
    name_inputs(found, counts.inputs)
    if "seed" in text.settings:
        found.add_seed(_setting(text, "seed", 0), "the setting seed")
    if not len(counts.trees) or objective not in ("binary", "multiclass", "regression", *_LOGARITHMIC):
        _note_unmoved_leaves(found, text, objective)
    if not len(counts.trees):
        return
    labels = []
    for tree in range(min(per_round, first_tree.MOST_CLASSES) if counts.trees[0] == 0 else 0):
        if (step := _first_step(text, counts, tree)) is None:
            continue
        with found.changing(assuming(*step.assumes)) as part:
            if objective in _CLASSIFYING:
                name = (found.classes or "01")[tree if per_round > 1 else -1]
                told = _class_labels(part, step, counts, objective == "multiclass", name)
            elif objective in ("regression", *_LOGARITHMIC) and "sqrt" not in text.head["objective"]:
                told = _quantity_labels(part, step, counts, objective in _LOGARITHMIC)
            else:
                told = []
        labels += [each._replace(assumes=step.assumes) for each in told]
    replace(counts, labels=labels).tell(found)


def _note_unmoved_leaves(found: ScanResult, text: Text, objective: str) -> None:
    """A first leaf that training did not move holds the starting score, which follows from the label's mean.

    An L1 penalty does that to several leaves, and quantized gradients, whose sum can be exactly 0, to any one.
    """
    if _setting(text, "use_quantized_grad", 0):
        found.add_unread("the first tree's leaves, one of which may hold the label's mean under quantized gradients")
    # Under these objectives the figure is read exactly, and a cleaned file is searched for it.
    if not _setting(text, "lambda_l1", 0) or objective in ("binary", "regression", *_LOGARITHMIC):
        return
    for tree in text.trees[: int(text.head["num_class"])]:
        values = [value for value in map(float, tree["leaf_value"].split()) if value]
        if len(set(values)) < len(values):
            found.add_unread("the first tree's equal leaves, whose value may follow from the label's mean")


def _setting(text: Text, name: str, default: float) -> float:
    return float(text.settings.get(name) or default)


def _counts(found: ScanResult, text: Text, layout: Layout) -> Counts:
    forest = layout.forest
    totals, per_round = forest.nodes.weight[forest.roots], int(text.head["num_class"])
    counts = Counts(layout=layout, inputs=(), weight=forest.nodes.weight, trees=np.flatnonzero(totals > 0))
    if not len(counts.trees):
        return counts
    fractions = [_setting(text, f"{kind}bagging_fraction", 1) for kind in ("pos_", "neg_")]
    fractions = fractions if min(fractions) < 1 else [_setting(text, "bagging_fraction", 1)]
    sizes, every = totals[counts.trees], _setting(text, "bagging_freq", 0)
    # LightGBM 4.0 and 4.1 do not say that they used GOSS, but the size of its samples shows it.
    kept = _setting(text, "top_rate", 0.2) + _setting(text, "other_rate", 0.1)
    shrinks = every == 0 and sizes[0] == sizes.max() > sizes[-1] and abs(sizes[-1] / sizes[0] - kept) < 0.02
    if shrinks or "goss" in (text.settings.get("boosting"), text.settings.get("data_sample_strategy")):
        # It samples by gradient, but only after some rounds on all rows.
        counts = replace(counts, trees=np.flatnonzero(totals == sizes.max()))
    elif every > 0 and min(fractions) < 1:
        noise = SURE * (sizes.mean() / max(len(sizes) / every / per_round, 1)) ** 0.5 + 1
        low, high = max((sizes.mean() - noise) / max(fractions), sizes.max()), (sizes.mean() + noise) / min(fractions)
        found.add_rows(np.floor(low), np.ceil(high), "node counts and bagging_fraction", estimate=True)
        found.note("Under bagging each tree counts another sample of the rows, so its shares are estimates.")
        return replace(counts, samples=every * per_round, skew=max(fractions) / min(fractions))
    elif np.ptp(sizes) or not text.settings or text.settings.get("tree_learner") in ("data", "voting"):
        found.add_rows(sizes.max(), None, "node counts")
        found.note("The trees may not all count the same rows, or count them exactly, so their shares are estimates.")
        return replace(counts, samples=len(totals))
    if len(totals) > per_round * _setting(text, "num_iterations", np.inf):
        counts = replace(counts, assumes=("training was continued on the same rows",))
    found.add_rows(sizes.max(), sizes.max(), "node counts", assumes=counts.assumes)
    return counts


def _inputs(found: ScanResult, text: Text, layout: Layout, columns: TracedColumns, all_seen: bool) -> Iterator[Input]:
    """Ranges, categories and gaps come from a sample of the rows, unless there are so few that ``all_seen`` holds."""
    forest, own_names = layout.forest, text.head["feature_names"].split(" ")
    columns, lists = fitting(columns, own_names), categories_in(text)
    marks_gaps = all_seen and _setting(text, "use_missing", 1) and not _setting(text, "zero_as_missing", 0)
    for feature, (column, info) in enumerate(zip(columns, text.head["feature_infos"].split(" "), strict=True)):
        missing, ends = forest.nodes.missing[layout.splits_of(feature)], forest.rest["range"][own_names[feature]]
        name = column.name
        gaps = True if missing.any() else False if marks_gaps else None
        own = Input(name=name, gaps=gaps, zeros_missing=bool((abs(missing) == 2).any()), single=False)
        if (rival := lists.doubtful.get(feature)) is not None:
            if feature in forest.categories:
                own = replace(own, assumes=(f"the file's list of categories is that of {name}",))
            elif not all(isinstance(each, str) for each in rival) and rival != list(range(len(rival))):
                own = replace(own, assumes=(f"{name} holds numbers, and not the codes of ordered categories",))
        if feature in lists.ordered:
            listed_as = lists.ordered[feature]
            column = ordinal(found, column, listed_as, "its list of categories")._replace(codes=len(listed_as))
            own = replace(own, gaps=bool(gaps), assumes=assumed_of(own))
            column = column._replace(assumes=(*column.assumes, *own.assumes))
        elif feature in forest.categories or not (info.startswith("[") or info == "none"):
            listed, codes = dict(enumerate(forest.categories.get(feature, ()))), [int(end) for end in ends if end >= 0]
            categories = {code: listed.get(code, str(code)) for code in codes} | listed
            ranked = codes != sorted(codes) and not listed.keys() - set(codes)
            where = "its list of categories, the most frequent first" if ranked else "its list of categories"
            found.add_categories(name, categories.values(), where, assumes=own.assumes)
            own = replace(own, categories=categories, complete=bool(listed) or not gaps)
        elif len(ends) == 2 and np.isfinite(ends).all():
            where = "feature_infos" if all_seen else "feature_infos, from a sample of the rows"
            assumes = (*own.assumes, _ALL_ROWS)
            if 0 in ends and not marks_gaps:  # A missing value then counts as 0.
                assumes += (f"{name} has no missing values",)
            told = Statement(figure=RANGE, column=name, low=ends[0], high=ends[1], where=where, assumes=assumes)
            found.add(replace(told, estimate=not all_seen))
            own = replace(own, range=(ends[0], ends[1]) if all_seen else None)
        yield own.of(column)


class _Step(NamedTuple):
    """One of the first round's trees, by leaf, with scores in the units of the logistic function."""

    tree: int
    leaves: np.ndarray
    rows: np.ndarray
    hessians: np.ndarray
    values: np.ndarray
    root: float
    rate: float
    l1: float
    l2: float
    averaged: bool
    """Whether it starts from the label's mean."""
    classes: int
    quantized: bool
    """Whether the gradients were rounded, so that the leaves give the labels' sums only roughly."""
    assumes: tuple[str, ...]

    @property
    def middle(self) -> float:
        """The start, if the residuals sum to zero there."""
        return float(self.values @ (self.hessians + self.l2) / (self.hessians + self.l2).sum())

    def residuals(self, start: float) -> np.ndarray:
        steps = (self.values - start) / self.rate
        return steps * (self.hessians + self.l2) + np.sign(steps) * self.l1

    def masses(self, start: float, rate: float, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """Each leaf's weight in the class, and outside it."""
        weight = self.hessians / (factor * rate * (1 - rate))
        return (hits := weight * rate + self.residuals(start)), weight - hits


def _first_step(text: Text, counts: Counts, tree: int) -> _Step | None:
    block, nodes = text.trees[tree], counts.layout.forest.nodes
    leaves, hessians = first_tree.leaves_of(counts.layout, tree), np.array(block.get("leaf_weight", "").split(), float)
    if len(leaves) < 2 or len(hessians) != len(leaves) or not text.settings or not (counts.weight[leaves] > 0).all():
        return None
    options = dict(each.split(":") for each in text.head.get("objective", "").split(" ") if ":" in each)
    slope = float(options.get("sigmoid", 1))
    boosting, shrinkage = text.settings.get("boosting"), float(block.get("shrinkage", 1))
    rate = 1 if boosting == "rf" else _setting(text, "learning_rate", 0.1)
    # Adding the start to the first tree sets its shrinkage to 1. DART then scales both.
    averaged = bool(_setting(text, "boost_from_average", 1)) and (shrinkage == 1 or boosting == "dart")
    if averaged and boosting == "dart" and rate != 1:
        # Under an init_score no start is added, and the learning rate stays part of the shrinkage. The leaves over the
        # shrinkage are then whole steps, which explain the stored gains. Else they explain the rate's square of them.
        steps = nodes.value[leaves] / shrinkage
        explained = hessians @ (steps - np.average(steps, weights=hessians)) ** 2
        ratio = explained / nodes.gain[first_tree.splits_of(counts.layout, tree)].sum()
        averaged = not abs(np.log(ratio)) < abs(np.log(ratio / rate**2))
    hidden_start = averaged and (rate == 1 or boosting == "dart")
    scale = slope / (1 if boosting != "dart" else shrinkage if averaged else shrinkage / rate)
    l1, l2 = _setting(text, "lambda_l1", 0) / slope, _setting(text, "lambda_l2", 0) / slope**2
    values, root = nodes.value[leaves] * scale, nodes.value[counts.layout.forest.roots[tree]] * scale
    return _Step(
        tree=tree,
        leaves=leaves,
        rows=counts.weight[leaves],
        hessians=hessians / slope**2,
        values=values,
        root=root,
        rate=rate,
        l1=l1,
        l2=l2,
        averaged=averaged,
        classes=int(text.head["num_class"]),
        quantized=bool(_setting(text, "use_quantized_grad", 0)),
        assumes=(_NO_INIT_SCORE,) if hidden_start else (),
    )


def _class_labels(found: ScanResult, step: _Step, counts: Counts, softmax: bool, name: str) -> list[Labels]:
    """Each likely start is tried, until one gives whole numbers of rows."""
    to_rate, to_score = (np.exp, np.log) if softmax else (expit, logit)
    # LightGBM 2 doubles a softmax's Hessians, and later ones multiply them by K / (K - 1).
    factors = (step.classes / (step.classes - 1), 2.0) if softmax else (1.0,)
    guess, total = float(to_rate(step.middle)), step.rows.sum()
    starts = [(step.middle, guess), (0.0, 1 / step.classes if softmax else 0.5)]
    if (ends := _rate_in_hessians(step, counts, factors, guess)) is not None:
        found.add(about(LABEL_RATE, (ends.min() + ends.max()) / 2, np.ptp(ends) / 2, _START, of=name))
        rate = ends[:2].mean() if counts.samples else np.rint(ends[0] * total) / total
        starts.append((float(to_score(rate)), rate))
    elif not softmax:
        starts += [(start, float(expit(start))) for start in _starts_with_a_weight_of_one(step)]
    for pair, factor in product(starts, factors) if counts.skew == 1 else ():
        if (hits := first_tree.without_class_weights(*step.masses(*pair, factor), step.rows)) is not None:
            labels = Labels(step.tree, first_tree.at_nodes(counts.layout, step.leaves, hits), name)
            found.add(counts.label_overall(labels))
            return [labels]
    for start, rate in starts[2:] if ends is None and step.rows.max() > _TOO_MANY_TO_ROUND else ():
        # The start is still right if the rows that it gives have its own rate.
        hits, misses = step.masses(start, rate, 1)
        if abs(hits.sum() * first_tree.class_weights(hits, misses, step.rows)[0] / total - rate) < 1e-5:
            found.add(about(LABEL_RATE, rate, 1e-4, _START, of=name, estimate=True))
            return []
    if ends is None and step.averaged:
        found.add(about(WEIGHTED, guess, 0.01, _START, of=name, estimate=True))
    return []


def _rate_in_hessians(step: _Step, counts: Counts, factors: Sequence[float], guess: float) -> np.ndarray | None:
    """Without weights, every row's Hessian is rate · (1 - rate), even in a sample. Returns the ends of its roots."""
    per_row = step.hessians / step.rows
    if not step.averaged or not np.ptp(per_row) <= 1e-6 * per_row[0]:
        return None
    rounded = per_row[0] * (1 + np.array([2, -2]) * SINGLE)
    roots = [0.5 + side * np.sqrt(np.maximum(0.25 - rounded / factor, 0)) for factor in factors for side in (-1, 1)]
    ends, skewed = min(roots, key=lambda root: abs(root.mean() - guess)), counts.skew > 1
    noise = SURE * step.rate * bool(counts.samples) / (4 * step.rows.sum()) ** 0.5 + 1e-3
    if not abs(ends.mean() - guess) <= noise + step.rate * skewed:
        return None
    # Near one half, the leaves may not tell a rate from one minus it.
    return np.append(ends, 1 - ends) if abs(1 - ends.mean() - guess) <= noise + skewed else ends


def _starts_with_a_weight_of_one(step: _Step) -> Iterator[float]:
    """Class weights move the leaves away from the start, but as a rule they leave one class its weight of 1."""

    def excess(start: float) -> np.ndarray:
        return first_tree.class_weights(*step.masses(start, float(expit(start)), 1), step.rows) - 1

    grid = np.linspace(-10, 10, 81)
    signs = np.array([excess(start) > 0 for start in grid])
    for place, side in list(zip(*np.nonzero(signs[1:] != signs[:-1]), strict=True))[:8]:
        low, high = grid[place : place + 2]
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (middle, high) if (excess(middle)[side] > 0) == signs[place, side] else (low, middle)
        # The Hessians are rounded, but the start is the logit of a whole number of rows.
        yield float(logit(np.rint(expit(low) * step.rows.sum()) / step.rows.sum()))
        yield float(low)


def _quantity_labels(found: ScanResult, step: _Step, counts: Counts, logarithmic: bool) -> list[Labels]:
    layout, total = counts.layout, step.rows.sum()
    if not step.averaged:
        return []  # The leaves may be steps from a start that the file does not hold.
    if logarithmic or not np.allclose(step.hessians, step.rows):
        mean = np.exp(step.middle) if logarithmic else step.middle
        error = abs(mean) * (0.01 + SURE * step.rate * bool(counts.samples) / total**0.5)
        assumes = (UNWEIGHTED,) if logarithmic else ()
        figure = LABEL_MEAN if logarithmic else WEIGHTED
        found.add(about(figure, mean, error, _START, estimate=True, assumes=assumes))
        return []
    spread = first_tree.label_spread(layout, total)
    residuals = first_tree.at_nodes(layout, step.leaves, step.residuals(step.middle))
    if (
        not counts.samples
        and not step.l1
        and not step.quantized
        and first_tree.gains_fit(layout, step.tree, residuals, counts.weight, step.l2)
    ):
        labels = Labels(step.tree, counts.weight * step.middle + residuals, None, spread)
        found.add(counts.label_overall(labels))
        return [labels]
    # The root holds the start to six digits, in newer files with one step on the tree's own sample.
    start = step.root or step.middle
    noise = SURE * step.rate * spread * bool(counts.samples or not step.root) / total**0.5
    if step.quantized:
        noise += step.rate * spread
    found.add(about(LABEL_MEAN, start, noise + 1e-5 * (abs(start) + spread), _START, estimate=True))
    return []


def scan_file(found: ScanResult, path: FilePath, columns: TracedColumns) -> None:
    scan(found, *read_trees("lightgbm", file_contents(path)))
