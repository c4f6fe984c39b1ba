"""What XGBoost's file states: the base score, counts behind its first trees' Hessians, and estimates from the rest."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.formats.damage import contents
from jaxcpi.formats.forest import first_tree
from jaxcpi.formats.forest.boosters import read_trees
from jaxcpi.formats.forest.counts import WHOLE_WEIGHTS, Counts, Labels, name_inputs
from jaxcpi.formats.forest.first_tree import expit, logit
from jaxcpi.formats.forest.inputs import Input
from jaxcpi.formats.forest.nodes import LEFT, Forest
from jaxcpi.formats.forest.regions import Layout
from jaxcpi.formats.format import FilePath
from jaxcpi.formats.scanning.columns import TracedColumns, fitting
from jaxcpi.formats.statement import (
    LABEL_MEAN,
    NOT_MOVED,
    SINGLE,
    UNWEIGHTED,
    WEIGHTED,
    ScanResult,
    Statement,
    about,
    assuming,
)
from jaxcpi.formats.xgboost.fields import NEWEST_TESTED, unknown_fields
from jaxcpi.formats.xgboost.hessians import StandInRows
from jaxcpi.formats.xgboost.objectives import (
    HINGE,
    LOGARITHMIC,
    LOGISTIC,
    NEUTRAL_BASE,
    POISSON,
    QUANTILES,
    RAW_LOGISTIC,
    SOFTMAX,
    SQUARED,
)
from jaxcpi.formats.xgboost.read import dart_weights, is_plain, model_in, outputs_of

_LOGISTIC_LOSS = (*LOGISTIC, RAW_LOGISTIC)
_BASE = "the base score"
_ENOUGH_SPLITS = 20


class _Model(NamedTuple):
    objective: str
    version: tuple[int, ...]
    base: np.ndarray
    fitted_base: bool
    balance: float
    """``scale_pos_weight``"""
    outputs: list[int]
    """The class of each tree."""
    first_round: int
    """How many trees it has."""
    dart: bool
    max_delta_step: float

    @property
    def several_labels(self) -> bool:
        return self.objective not in SOFTMAX and len(self.base) > 1

    @property
    def counts_in_every_tree(self) -> bool:
        """Whether a row's Hessian is always 1."""
        return self.objective in SQUARED or (self.objective in QUANTILES and self.version < (3, 4))

    @property
    def counts_in_first_round(self) -> bool:
        """Whether all rows have the same Hessian as long as they have the same score."""
        hinge = self.objective == HINGE and not self.base.any()
        return self.counts_in_every_tree or hinge or self.objective in (*_LOGISTIC_LOSS, *SOFTMAX, POISSON)

    @property
    def start(self) -> np.ndarray:
        if self.objective == POISSON:
            return np.log(self.base)
        return logit(self.base) if self.objective in LOGISTIC else self.base

    def rates(self, scores: np.ndarray) -> np.ndarray:
        if self.objective in SOFTMAX:
            return (raised := np.exp(scores - scores.max(-1, keepdims=True))) / raised.sum(-1, keepdims=True)
        return expit(scores) if self.objective in (*_LOGISTIC_LOSS, HINGE) else scores

    def weighted_hessians(self, scores: np.ndarray) -> np.ndarray:
        """Of a row whose class is unknown, and so weighs ``balance`` only as often as its score says."""
        return self.hessians(scores) * (1 + (self.balance - 1) * expit(scores - np.log(self.balance)))

    def hessians(self, scores: np.ndarray) -> np.ndarray:
        """Of a row of weight 1."""
        if self.counts_in_every_tree or self.objective == HINGE:
            return np.ones_like(scores)
        if self.objective == POISSON:
            return np.exp(scores + self.max_delta_step)
        return (rates := self.rates(scores)) * (1 - rates) * (2 if self.objective in SOFTMAX else 1)


def scan(found: ScanResult, stored: dict[str, Any], forest: Forest, columns: TracedColumns = None) -> None:
    for field in unknown_fields(stored):
        found.add_unread(field)
    model, newest = _model(stored, forest), ".".join(map(str, NEWEST_TESTED))
    untested = assuming(f"this version of XGBoost fills in its file as version {newest} does")
    with found.changing(untested if model.version[:2] > NEWEST_TESTED else assuming()) as part:
        _scan_trees(part, stored, model, forest, columns)


def _scan_trees(
    found: ScanResult, stored: dict[str, Any], model: _Model, forest: Forest, columns: TracedColumns
) -> None:
    learner = stored["learner"]
    if found.classes is None and model.objective != "reg:logistic":
        classifies = model.objective.startswith(("binary:", "multi:"))
        found.classes = list(map(str, range(max(len(model.base), 2)))) if classifies else []
    forest, sparse = _with_indicators(forest)
    layout = Layout(forest)
    columns = fitting(columns, forest.names or [f"f{place}" for place in range(forest.features)])
    plain = _inputs(layout, learner, [column.name for column in columns], sparse)
    inputs = [own.of(column) for own, column in zip(plain, columns, strict=True)]
    name_inputs(found, inputs)
    for feature, categories in forest.categories.items():
        found.add_categories(inputs[feature].name, categories, "its list of categories")
    _attributes(found, learner.get("attributes", {}))
    first_tree.note_balance(found, "scale_pos_weight", model.balance)
    trees = model_in(stored).get("trees", [])
    if not is_plain(trees) and np.any(trees[0].get("sum_hessian", 0)):
        found.add_unread("the sums of Hessians in its trees, whose leaves have a value for each output")
    if len(counted := np.flatnonzero(forest.nodes.weight[forest.roots] > 0)):
        hessians = Counts(layout=layout, inputs=inputs, weight=forest.nodes.weight, trees=counted)
        _tell(found, model, replace(hessians, where="sums of Hessians"))
    else:
        found.add(*_base_score(found, model, None))


def _tell(found: ScanResult, model: _Model, hessians: Counts) -> None:
    counts = _counted(found, model, hessians) if model.counts_in_first_round else None
    # From a weighted mean, the residuals sum to zero. If they do not, a base margin may have made the Hessians unequal.
    from_mean = model.version >= (3,) and model.balance == 1
    off_center = from_mean and abs(hessians.layout.forest.nodes.value[0]) > 1e-4
    unweighted = True if counts is not None else None if off_center or not model.counts_in_first_round else False
    based = _base_score(found, model, unweighted)
    if counts is None:
        found.note("The Hessians are not those of plain counts: rows were weighted, or the loss weighs them itself.")
        skew = None if model.balance == 1 else max(model.balance, 1 / model.balance)
        counts = replace(hessians, trees=hessians.trees[: model.first_round], estimate=True).weighted(skew)
    elif model.objective in (*_LOGISTIC_LOSS, *SOFTMAX) and not model.dart and model.first_round == len(model.base):
        found.note("Later trees hold sums of Hessians, not counts, so what they add is an estimate.")
        counts = replace(counts, guess=StandInRows(counts, model.outputs, model.start, model.weighted_hessians).share)
    stepped = list(map(counts.label_overall, counts.labels))
    if any(
        (one.figure, one.of) == (other.figure, other.of) and not one.meets(other) for one in based for other in stepped
    ):
        # A quantity's leaves are then steps from a base margin. A class's base score is an older version's.
        quantity = model.objective in SQUARED
        based, stepped, counts = (based, [], replace(counts, labels=())) if quantity else ([], stepped, counts)
    found.add(*stepped, *based)
    counts.tell(found)


def _model(stored: dict[str, Any], forest: Forest) -> _Model:
    learner, trees, version = stored["learner"], model_in(stored), tuple(map(int, stored["version"]))
    objective, base = learner["objective"], np.array(forest.rest["base score"], np.float32).astype(float)
    parallel = int(trees.get("gbtree_model_param", {}).get("num_parallel_tree", 1))
    neutral = (base == 0.5).all() or len(base) < outputs_of(stored) or not base.any()
    return _Model(
        objective=str(objective["name"]),
        version=version,
        base=np.broadcast_to(base, min(outputs_of(stored), 100_000)),
        fitted_base=learner["learner_model_param"].get("boost_from_average") == "1" and not neutral,
        balance=float(objective.get("reg_loss_param", {}).get("scale_pos_weight", 1)),
        outputs=list(map(int, trees.get("tree_info", ()))),
        first_round=parallel * outputs_of(stored),
        dart=dart_weights(stored) is not None,
        max_delta_step=float(objective.get("poisson_regression_param", {}).get("max_delta_step", 0)),
    )


def _base_score(found: ScanResult, model: _Model, unweighted: bool | None) -> list[Statement]:
    """XGBoost 3 starts from the mean. XGBoost 2, and 3 under ``scale_pos_weight``, take one Newton step toward it.

    ``unweighted`` is None if the Hessians do not tell.
    """
    if not model.fitted_base:
        if model.base[0] != 0.5:
            meaning = "It was set by hand, and is often set to the label's mean."
            for base in dict.fromkeys(model.base[model.base != NEUTRAL_BASE.get(model.objective)][:8].tolist()):
                found.add_derived_setting("base_score", base, meaning)
        return []
    from_mean = model.version >= (3,) and model.balance == 1
    known = (*LOGISTIC, *SOFTMAX, *SQUARED, *((*LOGARITHMIC, RAW_LOGISTIC) if from_mean else ()))
    if model.objective not in known or (model.several_labels and not from_mean):
        if (abs(model.base - NEUTRAL_BASE.get(model.objective, 0)) > 1e-6).any():
            found.add_unread(f"the base score, which XGBoost computed from the labels under {model.objective}")
        return []
    assumes = () if unweighted else (NOT_MOVED,) if unweighted is False else (UNWEIGHTED, NOT_MOVED)
    if model.several_labels:
        figure = WEIGHTED if unweighted is False else LABEL_MEAN
        return [
            about(figure, base, SINGLE * abs(base), _BASE, column=f"label {place}", assumes=assumes)
            for place, base in enumerate(model.base)
        ]
    values, error = model.base, SINGLE * float(abs(model.base).max())
    if model.objective in SOFTMAX:
        values, error = model.rates(model.base), 30 * SINGLE
    elif model.objective in LOGISTIC and (model.version < (3,) or model.balance != 1):
        weighted = 0.5 + logit(model.base) / 4
        values, error = weighted / (weighted + model.balance * (1 - weighted)), 10 * SINGLE
    if unweighted is False and len(values) == 1:
        return [about(WEIGHTED, values[0], error, _BASE, assumes=assumes)]
    if unweighted is False:
        named = zip(found.classes or (), values, strict=False)
        return [about(WEIGHTED, value, error, _BASE, of=name, assumes=assumes) for name, value in named]
    if not found.classes:
        return [about(LABEL_MEAN, values[0], error, _BASE, assumes=assumes)]
    rates = values if len(values) > 1 else [1 - values[0], values[0]]
    (own := ScanResult()).add_class_rates(rates, error, _BASE, found.classes, assumes=assumes)
    return own.statements


def _attributes(found: ScanResult, attributes: dict[str, Any]) -> None:
    settings = json.loads(attributes.get("scikit_learn", "{}"))
    if isinstance(seed := settings.get("random_state"), int):
        found.add_seed(seed, "the attribute scikit_learn")


def _with_indicators(forest: Forest) -> tuple[Forest, set[int]]:
    """Trained on a sparse matrix, a yes-or-no input is split by whether it is there, at a cut just beyond 0 or 2."""
    nodes = forest.nodes
    beyond = (abs(nodes.threshold - 2.000005) < 6e-6) | (abs(nodes.threshold + 5.5e-6) < 5e-6)
    beyond &= (nodes.missing == LEFT) == (nodes.threshold < 1)
    sparse = set(np.unique(nodes.feature[beyond]).tolist()) - set(np.unique(nodes.feature[~beyond]).tolist())
    plain = np.isin(nodes.feature, list(sparse))
    turned = plain & (nodes.threshold > 1)
    left, right = np.where(turned, nodes.right, nodes.left), np.where(turned, nodes.left, nodes.right)
    nodes = nodes._replace(threshold=np.where(plain, 0.5, nodes.threshold), left=left, right=right)
    return replace(forest, nodes=nodes), sparse


def _inputs(layout: Layout, learner: dict[str, Any], names: Sequence[str], sparse: set[int]) -> Iterator[Input]:
    """With no missing value to learn from, the exact method sends them all left, and the others all right."""
    forest, nodes = layout.forest, layout.forest.nodes
    ways = nodes.missing[~np.isnan(layout.threshold) & (nodes.feature >= 0)]
    exact = len(ways) >= _ENOUGH_SPLITS and (ways == LEFT).all()
    types = dict(enumerate(learner.get("feature_types", ())))
    for feature, name in enumerate(names):
        splits = layout.splits_of(feature)
        if feature in sparse:
            yield Input(name=name, gaps=False, assumes=(f"{name} is 1 where it is not left out of a sparse matrix",))
        elif types.get(feature) == "c" or (len(splits) and np.isnan(layout.threshold[splits]).any()):
            codes = sorted({code for split in splits.tolist() for code in nodes.subsets.get(split, ())})
            listed = dict(enumerate(forest.categories.get(feature, ())))
            yield Input(
                name=name, categories=listed or {code: str(code) for code in codes}, complete=bool(listed), gaps=True
            )
        else:
            gaps = True if len(splits) and not exact and (nodes.missing[splits] == LEFT).any() else None
            known: dict[str, Any] = {"range": (0, 1)} if types.get(feature) == "i" else {}
            yield Input(name=name, gaps=gaps, zeros_missing=True, whole=types.get(feature) in ("int", "i"), **known)


def _counted(found: ScanResult, model: _Model, counts: Counts) -> Counts | None:
    """The trees whose Hessians are whole numbers of rows times a constant. None if the first tree's are not."""
    layout, hessians = counts.layout, counts.weight
    everywhere = model.counts_in_every_tree
    trees = counts.trees if everywhere else counts.trees[: model.first_round]
    per_row = model.hessians(model.start)[np.array(model.outputs)[layout.tree]]
    rows, rates = hessians / per_row, model.rates(model.start)
    precision = SINGLE * (3 + (0 if everywhere else 3 if model.objective == POISSON else 1 / (1 - rates.max())))
    has_labels = model.objective not in (POISSON, *QUANTILES) and not model.several_labels
    labels = list(_labels(found, model, layout, rows, precision)) if has_labels else []
    if model.balance != 1:
        if not labels or everywhere:
            return None
        rows, trees = rows + (1 - model.balance) * labels[0].sums, trees[:1]
    if len(rates) == 1 and labels and not everywhere and _are_multiples(layout, rows, labels[0].sums):
        return None
    own = np.isin(layout.tree, trees)
    room = 0.002 + precision * rows * max(model.balance, 1)
    if not (abs(rows - np.rint(rows)) <= room)[own].all() or not (room[own] < 0.2).any():
        return None
    rows, slack = np.where(own, np.rint(rows), 0), 0 if room[own].max() < 0.5 else 2 * precision
    total = rows[layout.forest.roots[trees]]
    if not (total > 0).all():
        return None
    found.note(WHOLE_WEIGHTS)
    counts = replace(counts, weight=rows, trees=trees, slack=slack, labels=labels)
    counts = replace(counts, where="node counts" if everywhere else "node counts, from the first tree's Hessians")
    if np.ptp(total) <= slack * total[0] and (len(trees) > 2 or _second_round_fits(model, layout)):
        found.add_rows(np.floor(total[0] * (1 - slack)), np.ceil(total[0] * (1 + slack)), counts.where)
        return counts
    found.add_rows(total.max() * (1 - slack), None, counts.where)
    found.note("Each tree may have counted a sample of the rows, as under subsample, so its shares are estimates.")
    return replace(counts, samples=1)


def _labels(found: ScanResult, model: _Model, layout: Layout, rows: np.ndarray, precision: float) -> Iterator[Labels]:
    """``rows`` has the weight at each node, in which the second class's rows count ``balance`` times."""
    rates = model.rates(model.start)
    for tree in range(min(len(rates), first_tree.MOST_CLASSES) if model.first_round == len(rates) else 1):
        if (residuals := _residuals(layout, tree)) is None:
            continue
        if model.objective == HINGE:  # Its labels are -1 and 1.
            residuals = residuals / 2
        leaves, hits = (
            first_tree.leaves_of(layout, tree),
            (rows * rates[model.outputs[tree]] + residuals) / model.balance,
        )
        if model.objective not in SQUARED:
            whole = first_tree.whole_rows(hits[leaves], (rows + (1 - model.balance) * hits)[leaves], 3 * precision)
            name = (found.classes or "01")[model.outputs[tree] if len(rates) > 1 else -1]
            yield from [] if whole is None else [Labels(tree, first_tree.at_nodes(layout, leaves, whole), name)]
        elif len(leaves) > 2:  # One gain is too few to test a guess of lambda.
            assumes = () if model.fitted_base else ("it was trained without a base margin",)
            yield Labels(tree, hits, None, first_tree.label_spread(layout, rows[0]), assumes)


def _are_multiples(layout: Layout, rows: np.ndarray, hits: np.ndarray) -> bool:
    """Whether one class's counts in many leaves share a factor, which is then its weight."""
    leaves = first_tree.leaves_of(layout, 0)
    sides = (np.rint(side[leaves]).astype(np.int64) for side in (hits, rows - hits))
    return any(np.count_nonzero(side) >= 10 and np.gcd.reduce(side) > 1 for side in sides)


def _second_round_fits(model: _Model, layout: Layout) -> bool:
    """Whether the second tree's Hessians sum to what the first tree's rows have after it, so that both had all rows."""
    nodes, roots = layout.forest.nodes, layout.forest.roots
    if model.first_round != 1 or len(roots) < 2 or model.counts_in_every_tree:
        return False
    leaves = first_tree.leaves_of(layout, 0)
    after = nodes.weight[leaves] @ model.hessians(model.start + nodes.value[leaves]) / model.hessians(model.start)[0]
    return bool(abs(after / nodes.weight[roots[1]] - 1) < 5 * SINGLE)


def _residuals(layout: Layout, tree: int) -> np.ndarray | None:
    """The sum of the residuals at each node. The file lacks ``eta`` and ``lambda``, but its gains test a guess."""
    nodes, leaves, splits = layout.forest.nodes, first_tree.leaves_of(layout, tree), first_tree.splits_of(layout, tree)
    if not len(splits):
        return None
    plain, weighted = (
        first_tree.at_nodes(layout, leaves, nodes.value[leaves] * by) for by in (1, nodes.weight[leaves])
    )
    # A split's own step, without eta, is that of its leaves together: linear in eta, eta · lambda and lambda.
    terms = np.stack([nodes.value * nodes.weight, nodes.value, -plain], axis=1)[splits]
    solved = np.linalg.lstsq(terms, weighted[splits])[0][2] if np.isfinite(terms).all() else np.nan
    for l2 in (1.0, float(f"{solved:.3g}"), solved, 0.0):
        scaled = weighted + l2 * plain
        eta = np.sqrt(first_tree.gains_from(layout, tree, scaled, nodes.weight, l2).sum() / nodes.gain[splits].sum())
        eta = short if abs((short := float(f"{eta:.3g}")) / eta - 1) < 1e-5 else eta
        if first_tree.gains_fit(layout, tree, scaled / eta, nodes.weight, l2):
            return scaled / eta
    return None


def scan_file(found: ScanResult, path: FilePath, columns: TracedColumns) -> None:
    scan(found, *read_trees("xgboost", contents(path)))
