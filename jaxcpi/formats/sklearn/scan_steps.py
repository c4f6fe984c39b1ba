"""What scikit-learn's other fitted parts state, and what each step makes of the columns that it is given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.formats.scanning.bins import add_quantiles
from jaxcpi.formats.scanning.columns import (
    SURE,
    TracedColumn,
    TracedColumns,
    add_moments,
    add_ranges,
    add_stored_columns,
    one_hot,
    ordinal,
    shares_among,
    with_categories,
)
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.statement import (
    LABEL_MEAN,
    LABEL_RATE,
    SHARE,
    SINGLE,
    TYPICAL,
    UNWEIGHTED,
    ScanResult,
    Statement,
    about,
)

ROW_COUNTS = ("n_samples_seen_", "n_samples_fit_", "n_samples_", "shape_fit_")
_PRECISION = 1e-6
"""They may have been computed from float32."""


def add_row_counts(found: ScanResult, state: Mapping[str, Any], owner: str) -> None:
    """A scaler counts the values of each column, so that with gaps in all of them it knows only a lower bound."""
    counts = {name.replace("_", " ").strip(): state.get(name) for name in ROW_COUNTS[:-1]}
    for name, count in (counts | {"shape": state.get("shape_fit_", [None])[0]}).items():
        if count is not None:
            most, is_sum = float(np.max(count)), np.asarray(count).dtype.kind == "f"  # Weights make it a float.
            assumes = (UNWEIGHTED,) if is_sum else ()
            found.add_rows(most, None if np.ptp(count) else most, f"{owner}'s {name}", assumes=assumes)


def _scaled(columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    return [column.after(owner.removeprefix("the ")) for column in columns]


def _standard(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    seen = np.broadcast_to(0 if getattr(part, "n_samples_seen_", None) is None else part.n_samples_seen_, len(columns))
    whole = [
        column._replace(assumes=(*column.assumes, f"rows that lack {column.name} are left out"))
        if count < seen.max()
        else column
        for column, count in zip(columns, seen, strict=True)
    ]
    means, variances = part.mean_, getattr(part, "var_", None)
    # A cleaned one has kept only what it uses.
    variances = part.scale_**2 if variances is None and getattr(part, "scale_", None) is not None else variances
    add_moments(found, whole, means, variances, f"{owner}'s mean and variance", _PRECISION)
    return _scaled(columns, owner)


def _min_max(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    lows, highs = ((end - part.min_) / part.scale_ for end in part.feature_range)
    lows, highs = (lows, highs) if part.data_min_ is None else (part.data_min_, part.data_max_)
    add_ranges(found, columns, lows, highs, f"{owner}'s range")
    return _scaled(columns, owner)


def _typical(found: ScanResult, columns: Sequence[TracedColumn], values: Any, where: str) -> None:
    for column, value in zip(columns, values, strict=True):
        if isinstance(value, str):
            found.add(Statement(figure=TYPICAL, column=column.name, names=(value,), where=where))
        else:
            found.add(about(TYPICAL, value, 0, where, column=column.name))


def _robust(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    if part.center_ is not None:
        _typical(found, columns, part.center_, f"{owner}'s median")
    return _scaled(columns, owner)


def _quantiles(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    edges = part.quantiles_.T if hasattr(part, "quantiles_") else part.bin_edges_
    add_ranges(
        found, columns, [each[0] for each in edges], [each[-1] for each in edges], f"{owner}'s edges", estimate=True
    )
    if hasattr(part, "quantiles_") or part.strategy == "quantile":
        wanted = np.broadcast_to(len(edges[0]) - 1 if hasattr(part, "quantiles_") else part.n_bins, len(columns))
        margin = SURE * 0.5 / (part.subsample or np.inf) ** 0.5  # It takes a sample of a larger table.
        for column, values, bins in zip(columns, edges, wanted, strict=True):
            if len(values) == bins + 1:
                add_quantiles(found, column, np.asarray(values[1:-1], float), margin, f"{owner}'s quantiles")
            else:
                found.add_unread(f"{owner}'s edges of {column.name}, of which it has merged some")
    elif part.strategy != "uniform":
        found.add_unread(f"{owner}'s edges")
    return _scaled(columns, owner) if hasattr(part, "quantiles_") else None


def _imputer(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    if part.strategy == "mean":
        add_moments(found, columns, part.statistics_, None, f"{owner}'s mean", _PRECISION)
    elif part.strategy in ("median", "most_frequent"):
        _typical(found, columns, part.statistics_, f"{owner}'s {part.strategy.replace('_', ' ')} value")
    marked = getattr(getattr(part, "indicator_", None), "features_", ())
    kept = [value == value or getattr(part, "keep_empty_features", False) for value in part.statistics_]
    filled = [column.filled for column, keep in zip(columns, kept, strict=True) if keep]
    return [*filled, *(TracedColumn(f"{columns[place].name} (missing)", 2) for place in marked)]


def _one_hot(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    outputs, dropped = [], part.drop_idx_ if part.drop_idx_ is not None else [None] * len(columns)
    for column, categories, drop in zip(columns, part.categories_, dropped, strict=True):
        own = one_hot(found, column, categories.tolist(), f"{owner}'s categories")
        outputs += [each for place, each in enumerate(own) if place != drop]
    return None if getattr(part, "_infrequent_enabled", False) else outputs


def _ordinal(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    pairs = zip(columns, part.categories_, strict=True)
    outputs = [ordinal(found, column, categories.tolist(), f"{owner}'s categories") for column, categories in pairs]
    return None if getattr(part, "_infrequent_enabled", False) else outputs


def _target(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    where, classes = f"{owner}'s target mean", getattr(part, "classes_", None)
    names = [
        with_categories(found, *pair, f"{owner}'s categories") for pair in zip(columns, part.categories_, strict=True)
    ]
    if np.size(part.target_mean_) > 1:
        found.add_class_rates(part.target_mean_, SINGLE, where, classes)
        return None
    figure, of = (LABEL_MEAN, None) if classes is None else (LABEL_RATE, str(classes[-1]))
    mean, assumes = float(part.target_mean_), ("the category is not rare",)
    found.add(about(figure, mean, SINGLE * abs(mean), where, of=of))
    for column, texts, values in zip(columns, names, part.encodings_, strict=True):
        for text, value in list(zip(texts, values, strict=True))[:64]:
            # An encoding is drawn toward the whole table's mean, the more the rarer its category is.
            told = about(figure, value + (value - mean) / 8, abs(value - mean) / 8, f"{owner}'s encodings", of=of)
            found.add(replace(told, within=f"{column.name}={text}", estimate=True, assumes=assumes))
    return _scaled(columns, owner)


def _centered(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    add_moments(found, columns, part.mean_, None, f"{owner}'s mean", _PRECISION)
    return None


def _bayes(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    """Each class's rows, and its columns' moments or counts."""
    counts = getattr(part, "class_count_", None)
    if counts is None:  # It has been cleaned.
        given = any(getattr(part, name, None) is not None for name in ("priors", "class_prior"))
        if hasattr(part, "feature_log_prob_") or given:
            found.add_unread(f"{owner}'s means or probabilities by class")
        if (hasattr(part, "class_prior_") or getattr(part, "fit_prior", False)) and not given:
            prior = part.class_prior_ if hasattr(part, "class_prior_") else np.exp(part.class_log_prior_)
            found.add_class_rates(prior, SINGLE, f"{owner}'s priors", found.classes)
        else:
            return None
    else:
        prior = counts / counts.sum()
        if (counts % 1).any():
            found.note(f"{owner[0].upper()}{owner[1:]}'s counts are not whole numbers, so its rows were weighted.")
        else:
            found.add_rows(counts.sum(), counts.sum(), f"{owner}'s class counts")
        found.add_class_rates(prior, SINGLE, f"{owner}'s class counts", found.classes)
    if hasattr(part, "theta_"):
        means = prior @ part.theta_
        variances = prior @ (part.var_ - getattr(part, "epsilon_", 0) + (part.theta_ - means) ** 2)
        add_moments(found, columns, means, variances, f"{owner}'s means by class", _PRECISION)
    elif hasattr(part, "feature_count_") and counts is not None:
        means, where = part.feature_count_.sum(axis=0) / counts.sum(), f"{owner}'s feature counts"
        if (cut := getattr(part, "binarize", None)) is None:
            add_moments(found, columns, means, None, where, _PRECISION)
        for column, share in zip(columns, means, strict=True) if cut is not None else ():
            found.add(about(SHARE, share, 0, where, column=column.name, of=Condition(column.name, ">", (cut,)).text))
            binary = column._replace(assumes=(*column.assumes, f"{column.name} holds only 0 and 1"))
            if 0 <= float(part.binarize) < 1:
                found.shares.append(shares_among(binary, np.arange(2), np.array([1 - share, share]), where))
    elif hasattr(part, "category_count_") and counts is not None:
        for column, table in zip(columns, part.category_count_, strict=True):
            _add_values(found, column, np.arange(table.shape[1]), table.sum(axis=0), f"{owner}'s category counts")
    return None


def _discriminant(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    if part.priors is None:
        found.add_class_rates(part.priors_, SINGLE, f"{owner}'s priors", found.classes)
        add_moments(found, columns, part.priors_ @ part.means_, None, f"{owner}'s means by class", _PRECISION)
    else:
        found.add_unread(f"{owner}'s means by class")
    return None


def _dummy(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    if isinstance(getattr(part, "class_prior_", None), np.ndarray):
        found.add_class_rates(part.class_prior_, SINGLE, f"{owner}'s prior", found.classes)
    elif part.strategy == "mean" and part.constant_.size == 1:
        mean = part.constant_.item()
        found.add(about(LABEL_MEAN, mean, SINGLE * abs(mean), f"{owner}'s constant"))
    elif part.strategy != "constant":
        found.add_unread(f"{owner}'s {part.strategy} of the label")
    return None


def _support(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    if part.class_weight == "balanced":
        found.add_class_rates(
            1 / (len(part.class_weight_) * part.class_weight_), SINGLE, f"{owner}'s class weights", found.classes
        )
    return None


def _steps_taken(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    """``t_`` counts the rows of all epochs, and in a linear model one more."""
    for seen in (steps := getattr(part, "t_", None) or 0, steps - 1):
        if seen > 0 and getattr(part, "n_iter_", 0) and seen % part.n_iter_ == 0:
            rows, assumes = seen // part.n_iter_, ("it was fitted once, on all rows",)
            found.add_rows(rows, None if part.early_stopping else rows, f"{owner}'s count of steps", assumes=assumes)
            break
    return None


def _neighbors(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    rows, labels, where = part._fit_X, getattr(part, "_y", None), f"{owner}'s stored rows"
    if isinstance(rows, np.ndarray):
        add_stored_columns(found, columns, rows, where)
    if labels is not None and labels.ndim == 1 and found.classes:
        found.add_class_rates((labels[:, None] == np.arange(len(found.classes))).mean(axis=0), 0, where, found.classes)
    elif labels is not None and labels.ndim == 1:
        found.add(about(LABEL_MEAN, labels.mean(), SINGLE * abs(labels).mean(), where))
    return None


def _add_values(found: ScanResult, column: TracedColumn, values: np.ndarray, counts: np.ndarray, where: str) -> None:
    found.shares.append(tell := shares_among(column, values, counts, where))
    found.add(*(each for value in values[:64].tolist() for each in tell(Condition(column.name, "=", (value,)))))


def _selector(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    """Its variances stay unread: that of a yes-or-no column gives its share, or one minus it."""
    return [column for column, variance in zip(columns, part.variances_, strict=True) if variance > part.threshold]


def _offsets(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    if part.fit_intercept:
        add_moments(found, columns, part.X_offset_, None, f"{owner}'s offsets", _PRECISION)
    return None


def _rescaled(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    return _scaled(columns, owner)


class Rule(NamedTuple):
    read: Callable[[ScanResult, Any, Sequence[TracedColumn], str], TracedColumns]
    """From the record, an estimator, its columns and its name in words, to its outputs, or None if they are unknown."""
    fields: str
    """Those that it reads, and those that tell no more than they do."""
    takes_weights: bool = False
    """Whether ``fit`` takes ``sample_weight``, and keeps no sign of having been given any."""


_NAIVE_BAYES = "class_count_ class_prior_ class_log_prior_ theta_ var_ epsilon_ feature_count_ feature_all_"
_BY_CLASSES = {
    "StandardScaler": Rule(_standard, "mean_ var_ scale_", takes_weights=True),
    "MinMaxScaler": Rule(_min_max, "min_ scale_ data_min_ data_max_ data_range_"),
    "MaxAbsScaler Normalizer PowerTransformer": Rule(_rescaled, "scale_"),
    "RobustScaler": Rule(_robust, "center_ scale_"),
    "QuantileTransformer KBinsDiscretizer": Rule(_quantiles, "quantiles_ references_ n_quantiles_ bin_edges_"),
    "SimpleImputer": Rule(_imputer, "statistics_ indicator_"),
    "OneHotEncoder": Rule(_one_hot, "categories_"),
    "OrdinalEncoder": Rule(_ordinal, "categories_"),
    "TargetEncoder": Rule(_target, "categories_ encodings_ target_mean_"),
    "PCA IncrementalPCA FactorAnalysis SparsePCA": Rule(_centered, "mean_"),
    "BayesianRidge ARDRegression": Rule(_offsets, "X_offset_ X_scale_ sigma_", takes_weights=True),
    "GaussianNB BernoulliNB MultinomialNB ComplementNB CategoricalNB": Rule(
        _bayes, f"{_NAIVE_BAYES} category_count_ feature_log_prob_", takes_weights=True
    ),
    "LinearDiscriminantAnalysis QuadraticDiscriminantAnalysis": Rule(_discriminant, "priors_ means_ xbar_"),
    "DummyClassifier DummyRegressor": Rule(_dummy, "class_prior_ constant_", takes_weights=True),
    "SVC NuSVC": Rule(_support, "class_weight_"),
    "MLPClassifier MLPRegressor SGDClassifier SGDRegressor Perceptron PassiveAggressiveClassifier "
    "PassiveAggressiveRegressor": Rule(_steps_taken, "t_"),
    "KNeighborsClassifier KNeighborsRegressor RadiusNeighborsClassifier RadiusNeighborsRegressor NearestNeighbors "
    "KNNImputer": Rule(_neighbors, "_y _tree _mask_fit_X _valid_mask"),
    "VarianceThreshold": Rule(_selector, ""),
}
RULES = {kind: rule for kinds, rule in _BY_CLASSES.items() for kind in kinds.split()}
