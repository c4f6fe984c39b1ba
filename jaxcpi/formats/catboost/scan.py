"""What CatBoost's file states: the rows at every leaf, and in its counters, the rows of each category by class."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.catboost import counters, hashes
from jaxcpi.formats.catboost.read import cells_by_hash, chose_rate_itself, column_of, name_of, settings_of
from jaxcpi.formats.damage import contents
from jaxcpi.formats.forest import first_tree
from jaxcpi.formats.forest.boosters import read_trees
from jaxcpi.formats.forest.counts import WHOLE_WEIGHTS, Counts, Labels
from jaxcpi.formats.forest.inputs import Input
from jaxcpi.formats.forest.nodes import Forest
from jaxcpi.formats.forest.regions import Layout
from jaxcpi.formats.format import FilePath
from jaxcpi.formats.scanning.columns import TracedColumn, TracedColumns, fitting
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.statement import (
    LABEL_MEAN,
    LABEL_RATE,
    NOT_MOVED,
    SHARE,
    SINGLE,
    UNWEIGHTED,
    WEIGHTED,
    ScanResult,
    Statement,
    about,
)
from jaxcpi.tables.spelling import quoted

_NAMES = {value: name for name, value in hashes.USUAL.items()}
_OTHER = "(the other value)"
_FIELDS = {"ctr_data", "features_info", "model_info", "oblivious_trees", "other_parts", "scale_and_bias", "trees"}
_METADATA = {
    *("binclass_probability_threshold", "catboost_version_info", "class_params", "model_guid", "multiclass_params"),
    *("output_options", "params", "train_finish_time", "training"),
}
_MOST_LISTED = 64
_COUNTERS = "its counters"


def scan(found: ScanResult, stored: dict[str, Any], forest: Forest, columns: TracedColumns = None) -> None:
    info, settings = stored["features_info"], settings_of(stored)
    floats, categorical = info.get("float_features", []), info.get("categorical_features", [])
    names = {
        each["flat_feature_index"]: name_of(each) for each in (*floats, *categorical, *info.get("text_features", ()))
    }
    by_place = dict(zip(sorted(names), fitting(columns, [names[place] for place in sorted(names)]), strict=True))
    numbers, texts = ([by_place[each["flat_feature_index"]] for each in kind] for kind in (floats, categorical))
    for column in numbers:
        found.inputs.setdefault(column.name, None)
    found.inputs |= {column.name: found.inputs.get(column.name) or [] for column in texts}
    rates = scan_settings(found, stored["model_info"])
    if stored.get("other_parts") or info.get("text_features"):
        found.add_unread("what it learned from texts or embeddings, such as words or vectors")
    for key in sorted(stored.keys() - _FIELDS):
        found.add_unread(f"the field {quoted(key)}")
    if info.get("cat_features_hash"):
        found.note("It also lists the names of its categories beside their hashes.")
    limit = settings.get("cat_feature_params", {}).get("one_hot_max_size", 0)
    inputs = [Input(name="", gaps=each["has_nans"]).of(own) for each, own in zip(floats, numbers, strict=True)]
    inputs += [
        _one_hot(found, own, each.get("values", []), limit) for each, own in zip(categorical, texts, strict=True)
    ]
    layout = Layout(_with_subsets(forest, len(floats), categorical))
    trees = np.flatnonzero(forest.nodes.weight[forest.roots] > 0)
    counts = Counts(
        layout=layout, inputs=[*inputs, Input(name="")], weight=forest.nodes.weight, trees=trees, where="leaf counts"
    )
    _tell_bias(found, stored, len(forest.roots), _tell_trees(found, stored, counts, rates) if len(trees) else None)
    for identifier, table in stored.get("ctr_data", {}).items():
        name = None if (place := column_of(identifier)) is None else texts[place].name
        if len(trees) or not _is_coarse(stored, identifier):
            _tell_counter(found, settings, name, identifier, table)
        elif name is not None:
            codes = map(hashes.hash_in_counter, cells_by_hash(table))
            found.add_categories(name, sorted(map(_shown, codes)), "their hashes")


def _tell_bias(found: ScanResult, stored: dict[str, Any], trees: int, plain: bool | None) -> None:
    """Training starts from the label's mean, and shrinks that start along with the trees if it is told to.

    ``plain`` says whether the leaves' weights are plain counts, and is None if the file has none.
    """
    scale, bias = stored.get("scale_and_bias", (1, 0))
    if not np.any(bias):
        return
    settings, start = settings_of(stored), float(np.ravel(bias)[0])
    boosting, loss = settings.get("boosting_options", {}), _loss(settings)
    shrink_rate = boosting.get("model_shrink_rate", 0)
    # Cleaning removes the rate of posterior sampling, and a learning rate that CatBoost chose.
    known_shrinkage = boosting.get("model_shrink_mode") == "Constant" and "learning_rate" in boosting
    shrunk = bool(shrink_rate or boosting.get("posterior_sampling"))
    from_mean = loss in ("RMSE", "Logloss") and boosting.get("boost_from_average", loss == "RMSE") and scale == 1
    if not from_mean or (shrunk and not (shrink_rate and known_shrinkage)):
        found.add_unread("the bias, which may have been computed from the labels")
        return
    ends = np.array([start, start])
    if shrunk:  # Once in each round after the first, also in those that were dropped as worse than the best.
        ends /= (1 - shrink_rate * boosting["learning_rate"]) ** (np.array([trees, boosting["iterations"]]) - 1)
    ends = first_tree.expit(ends) if loss == "Logloss" else ends
    error = np.ptp(ends) / 2 + (1e-4 if shrunk else SINGLE) * abs(ends).max()
    figure = WEIGHTED if plain is False else LABEL_RATE if loss == "Logloss" else LABEL_MEAN
    told = about(figure, ends.mean(), error, "the bias", estimate=shrunk)
    told = replace(told, of=(found.classes or "01")[-1] if figure == LABEL_RATE else None)
    found.add(replace(told, assumes=(UNWEIGHTED, NOT_MOVED) if plain is None else (NOT_MOVED,)))


def scan_settings(found: ScanResult, info: Mapping[str, Any]) -> np.ndarray | None:
    """Returns the classes' rates, if their weights were computed from them."""
    settings, classes = info.get("params") or {}, (info.get("class_params") or {}).get("class_names")
    if found.classes is None and (classes or settings):
        found.classes = list(map(str, classes or ("01" if _loss(settings) in ("Logloss", "CrossEntropy") else "")))
    for key in sorted(info.keys() - _METADATA):
        found.add_unread(f"the metadata {quoted(key)}")
    boosting = settings.get("boosting_options", {})
    if boosting.get("posterior_sampling") and (rows := boosting.get("diffusion_temperature")):
        slack = rows * SINGLE if rows > 2**24 else 0  # It is stored in float32.
        found.add_rows(rows - slack, rows + slack, "the setting diffusion_temperature")
    if "random_seed" in settings:
        found.add_seed(settings["random_seed"], "the setting random_seed")
    if "learning_rate" in settings.get("boosting_options", {}) and chose_rate_itself(settings):
        found.note("CatBoost chose its learning rate itself, which it often does from the number of rows.")
    options = settings.get("data_processing_options", {})
    power = {"Balanced": 1, "SqrtBalanced": 2}.get(options.get("auto_class_weights"))
    if not (weights := options.get("class_weights")):
        return None
    if power is None:
        for weight in weights[1:]:
            first_tree.note_balance(found, "class_weights", weight / weights[0])
        return None
    rates = np.array(weights, float) ** -power
    rates /= rates.sum()
    found.add_class_rates(rates, 4 * SINGLE * rates, "the class weights", found.classes or None, assumes=(UNWEIGHTED,))
    return rates


def _loss(settings: Mapping[str, Any]) -> str:
    return str(settings.get("loss_function", {}).get("type"))


def _shown(code: int) -> str:
    return _NAMES.get(code, f"#{code % 2**32:08x}")


def _one_hot(found: ScanResult, column: TracedColumn, values: Sequence[int], limit: int) -> Input:
    """Only a column of at most ``limit`` categories is split by them, so two leave room for just one other."""
    names = list(map(_shown, values))
    if len(values) == 1 and limit == 2:
        names.append(_OTHER)
    if values:
        found.add_categories(column.name, names[: len(values)], "their hashes")
    return Input(
        name=column.name,
        categories=dict(enumerate(names)),
        complete=len(names) == limit,
        gaps=False,
        assumes=column.assumes,
    )


def _with_subsets(forest: Forest, floats: int, categorical: Sequence[dict[str, Any]]) -> Forest:
    """With one feature for each column of categories, where the forest has one for each hash."""
    pairs = [
        (floats + place, code) for place, each in enumerate(categorical) for code in range(len(each.get("values", ())))
    ]
    nodes, last = forest.nodes, floats + len(categorical)
    feature = np.array([*range(floats), *(place for place, _ in pairs), last, -1])[nodes.feature]
    coded = (feature >= floats) & (feature < last)
    codes = [(code,) for _, code in pairs]
    subsets = {
        node: codes[own - floats]
        for node, own in zip(np.flatnonzero(coded).tolist(), nodes.feature[coded].tolist(), strict=True)
    }
    left, right = np.where(coded, nodes.right, nodes.left), np.where(coded, nodes.left, nodes.right)
    return replace(
        forest, nodes=nodes._replace(feature=feature, left=left, right=right, subsets=subsets), features=last + 1
    )


def _tell_trees(found: ScanResult, stored: dict[str, Any], counts: Counts, rates: np.ndarray | None) -> bool:
    """Returns whether the leaves' weights are plain counts."""
    settings, totals = settings_of(stored), counts.totals[counts.trees]
    weights = np.array(settings.get("data_processing_options", {}).get("class_weights") or [1], float)
    plain = bool((weights == 1).all() and (counts.weight % 1 == 0).all())
    if plain and not np.ptp(totals):
        found.add_rows(totals[0], totals[0], counts.where)
        found.note(WHOLE_WEIGHTS)
        counts = replace(counts, labels=list(_labels(found, stored, counts)))
    elif plain:
        found.add_rows(totals.max(), None, counts.where)
        found.note("The trees do not all count the same rows, so their shares are estimates.")
        counts = replace(counts, samples=len(totals))
    else:
        found.note("Rows were weighted, so the leaves' weights tell their shares only roughly.")
        counts = replace(counts, where="leaf weights").weighted(
            weights.max() / weights.min() if np.ptp(weights) else None
        )
        if rates is not None:
            rows = totals[0] / (rates @ weights)
            low, high = np.rint(rows * (1 + np.array([-4, 4]) * SINGLE))
            found.add_rows(low, high, "leaf and class weights", assumes=(UNWEIGHTED,))
    own = ScanResult()
    counts.tell(own)
    inputs = {each.name: list(each.categories.values()) for each in counts.inputs if each.categories}

    def by_hash(group: Condition) -> Iterator[Statement]:
        if group.of_numbers:
            yield from counts.shares(group)
        elif known := inputs.get(group.column):
            names = [_spelled(value, known) for value in group.values]
            assumes = (f"{group.values[0]} is the other value of {group.column}",) if names == [None] else ()
            names = [_OTHER] if assumes and _OTHER in known else names
            for each in counts.shares(group._replace(values=tuple(names))) if None not in names else ():
                yield replace(each, of=group.text, assumes=each.assumes + assumes)

    own.shares = [by_hash]
    found.include(own, lambda each: None if _OTHER in (each.within or each.of or "") else each)
    return plain


@cache
def _hashed(value: str) -> tuple[str, ...]:
    """The hashes of the likely spellings, with the one that was typed first."""
    spellings = [value, value.lower(), value.capitalize(), value.upper()]
    known = hashes.USUAL if value in hashes.USUAL else hashes.hashes_of(spellings)
    return tuple(_shown(known[each]) for each in spellings if each in known)


def _spelled(value: str, known: Iterable[str]) -> str | None:
    return value if value in known else next((name for name in _hashed(value) if name in known), None)


def _labels(found: ScanResult, stored: dict[str, Any], counts: Counts) -> Iterator[Labels]:
    settings, layout, (scale, bias) = settings_of(stored), counts.layout, stored["scale_and_bias"]
    boosting, learner = settings.get("boosting_options", {}), settings.get("tree_learner_options", {})
    if scale != 1 or counts.trees[0] or "learning_rate" not in boosting or boosting.get("model_shrink_rate"):
        return
    leaves = first_tree.leaves_of(layout, 0)
    rows, steps = counts.weight[leaves], layout.forest.nodes.value[leaves] / boosting["learning_rate"]
    start, l2, rounds = (
        float(np.ravel(bias)[0]),
        learner.get("l2_leaf_reg", 3),
        learner.get("leaf_estimation_iterations", 1),
    )
    if not boosting.get("boost_from_average", True):
        start = 0.0  # Any bias was set afterward.
    if _loss(settings) == "RMSE" and rounds == 1 and start:
        residuals = steps * (rows + l2)
        if abs(residuals.sum()) <= 2 * SINGLE * (abs(start) * rows.sum() + abs(residuals).sum()):
            sums = first_tree.at_nodes(layout, leaves, rows * start + residuals)
            yield Labels(0, sums, None, abs(residuals).sum() / rows.sum(), (NOT_MOVED,))
    elif _loss(settings) == "Logloss" and learner.get("leaf_estimation_method") == "Newton" and rounds <= 100:

        def reached(hits: np.ndarray) -> np.ndarray:
            score = np.full(len(rows), start)
            for _ in range(rounds):
                rate = first_tree.expit(score)
                score += (hits - rows * rate) / (rows * rate * (1 - rate) + l2 + 1e-20)
            return score - start

        hits = _inverse(reached, steps, rows)
        name = (found.classes or "01")[-1]
        if (whole := first_tree.whole_rows(hits, rows)) is not None:
            yield (labels := Labels(0, first_tree.at_nodes(layout, leaves, whole), name))
            found.add(counts.label_overall(labels))
        elif not learner.get("monotone_constraints"):
            told = about(LABEL_RATE, hits.sum() / rows.sum(), 0.02, "the first tree's leaves", of=name, estimate=True)
            found.add(replace(told, assumes=("it was trained without a baseline",)))


def _inverse(rising: Callable[[np.ndarray], np.ndarray], values: np.ndarray, most: np.ndarray) -> np.ndarray:
    low, high = np.zeros(len(most)), most
    for _ in range(45):
        below = rising(middle := (low + high) / 2) < values
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


def _is_coarse(stored: dict[str, Any], identifier: str) -> bool:
    """Whether a counter holds no more than ``--clean`` would leave of it."""
    table = stored["ctr_data"][identifier]
    cells, denominator = np.array(list(cells_by_hash(table).values())), table["counter_denominator"]
    small, smaller = counters.coarsest(identifier, cells, denominator, counters.users_of(stored, identifier))
    return (
        np.array_equal(small, cells) and smaller == denominator and not json.loads(identifier)["type"].endswith("Value")
    )


def _tell_counter(
    found: ScanResult, settings: dict[str, Any], column: str | None, identifier: str, table: dict[str, Any]
) -> None:
    kind, options = json.loads(identifier)["type"], settings.get("cat_feature_params", {})
    by_hash = cells_by_hash(table)
    cells = np.array(list(by_hash.values()), float).reshape(len(by_hash), table["hash_stride"] - 1)
    sizes, by_class = cells[:, -1] if kind.endswith("Value") else cells.sum(axis=1), kind in ("Borders", "Buckets")
    if options.get("ctr_leaf_count_limit", np.inf) <= len(cells) or (
        not by_class and options.get("counter_calc_method") == "Full"
    ):
        found.add_unread("counters that leave out rare categories, or count the evaluation rows too")
        return
    classes = list(found.classes or ())
    classes = classes if by_class and len(classes) == cells.shape[1] and _loss(settings) != "CrossEntropy" else []
    found.add_rows(total := sizes.sum(), total, _COUNTERS)
    if classes:
        found.add_class_rates(cells.sum(axis=0) / total, 0, _COUNTERS, classes)
    if column is None:
        return
    places = {_shown(hashes.hash_in_counter(key)): place for place, key in enumerate(by_hash)}
    found.add_categories(column, sorted(places), "their hashes")
    for name in sorted(places, key=lambda name: -sizes[places[name]])[:_MOST_LISTED]:
        group, row = f"{column}={name}", cells[places[name]]
        found.add(about(SHARE, sizes[places[name]] / total, 0, _COUNTERS, column=column, of=group))
        if classes:
            found.add_class_rates(row / row.sum(), 0, _COUNTERS, classes, within=group)

    def share(group: Condition) -> Iterator[Statement]:
        if group.column == column and not group.of_numbers:
            names = {value: _spelled(value, places) for value in group.values}
            if absent := [value for value, name in names.items() if name is None]:
                raise InputError(f"No training row had {quoted(absent[0])} in {quoted(column)}. Check its spelling.")
            yield about(SHARE, sum(sizes[places[name]] for name in set(names.values()) if name) / total, 0, _COUNTERS)

    found.shares.append(share)


def scan_file(found: ScanResult, path: FilePath, columns: TracedColumns) -> None:
    scan(found, *read_trees("catboost", contents(path)))
