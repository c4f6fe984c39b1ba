"""What scikit-learn's other fitted parts state, and what each step makes of the columns that it is given."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcpi.formats.scanning.columns import (
    TracedColumn,
    TracedColumns,
    add_moments,
    add_ranges,
    one_hot,
    ordinal,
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

Rule = Callable[[ScanResult, Any, Sequence[TracedColumn], str], TracedColumns]
"""From the record, a part, its columns and its name in words, to its outputs, or None if they are unknown."""
_ROW_COUNTS = ("n_samples_seen_", "n_samples_fit_", "n_samples_")
_PRECISION = 1e-6
"""They may have been computed from float32."""


def add_row_counts(found: ScanResult, state: Mapping[str, Any], owner: str) -> None:
    """A scaler counts the values of each column, so that with gaps in all of them it knows only a lower bound."""
    counts = {name.replace("_", " ").strip(): state.get(name) for name in _ROW_COUNTS}
    for name, count in (counts | {"shape": state.get("shape_fit_", [None])[0]}).items():
        if count is not None:
            found.add_rows(most := float(np.max(count)), None if np.ptp(count) else most, f"{owner}'s {name}")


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
    found.note(
        f"{owner[0].upper()}{owner[1:]} holds its columns' quantiles or bins, which tell the share of rows above each."
    )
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
    if counts is None:
        if hasattr(part, "class_prior_") or getattr(part, "fit_prior", False):
            prior = part.class_prior_ if hasattr(part, "class_prior_") else np.exp(part.class_log_prior_)
            found.add_class_rates(prior, SINGLE, f"{owner}'s priors", found.classes)
        else:
            return None
    else:
        prior = counts / counts.sum()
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
            found.shares += [_shares_among(binary, np.arange(2), np.array([1 - share, share]), where)] * (
                0 <= float(part.binarize) < 1
            )
    elif hasattr(part, "category_count_") and counts is not None:
        for column, table in zip(columns, part.category_count_, strict=True):
            _add_values(found, column, np.arange(table.shape[1]), table.sum(axis=0), f"{owner}'s category counts")
    return None


def _discriminant(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    if part.priors is None:
        found.add_class_rates(part.priors_, SINGLE, f"{owner}'s priors", found.classes)
        add_moments(found, columns, part.priors_ @ part.means_, None, f"{owner}'s means by class", _PRECISION)
    return None


def _dummy(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    assumes = (UNWEIGHTED,)
    if isinstance(getattr(part, "class_prior_", None), np.ndarray):
        found.add_class_rates(part.class_prior_, SINGLE, f"{owner}'s prior", found.classes, assumes=assumes)
    elif part.strategy == "mean" and part.constant_.size == 1:
        mean = part.constant_.item()
        found.add(about(LABEL_MEAN, mean, SINGLE * abs(mean), f"{owner}'s constant", assumes=assumes))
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
    for column, values in zip(columns, rows.T if isinstance(rows, np.ndarray) else (), strict=False):
        add_moments(found, [column], np.nanmean(values, dtype=float), np.nanvar(values, dtype=float), where, _PRECISION)
        found.shares.append(_shares_among(column, values, np.ones(len(values)), where))
    if labels is not None and labels.ndim == 1 and found.classes:
        found.add_class_rates((labels[:, None] == np.arange(len(found.classes))).mean(axis=0), 0, where, found.classes)
    elif labels is not None and labels.ndim == 1:
        found.add(about(LABEL_MEAN, labels.mean(), SINGLE * abs(labels).mean(), where))
    return None


def _add_values(found: ScanResult, column: TracedColumn, values: np.ndarray, counts: np.ndarray, where: str) -> None:
    found.shares.append(tell := _shares_among(column, values, counts, where))
    found.add(*(each for value in values[:64].tolist() for each in tell(Condition(column.name, "=", (value,)))))


def _shares_among(
    column: TracedColumn, values: np.ndarray, counts: np.ndarray, where: str
) -> Callable[[Condition], Iterator[Statement]]:
    def tell(group: Condition) -> Iterator[Statement]:
        if group.column == column.name and group.of_numbers:
            rounded = (
                group._replace(values=tuple(np.array(group.values, np.float32)))
                if values.dtype == np.float32
                else group
            )
            share = counts @ rounded.holds(values) / counts.sum()
            yield about(SHARE, share, 0, where, column=column.name, of=group.text, assumes=column.assumes)

    return tell


def _selector(found: ScanResult, part: Any, columns: Sequence[TracedColumn], owner: str) -> TracedColumns:
    found.note(
        f"{owner[0].upper()}{owner[1:]} holds its columns' variances. That of a yes-or-no column gives its share."
    )
    return [column for column, variance in zip(columns, part.variances_, strict=True) if variance > part.threshold]


_BY_RULE: dict[Rule, tuple[str, ...]] = {
    _standard: ("StandardScaler",),
    _min_max: ("MinMaxScaler",),
    _robust: ("RobustScaler",),
    _quantiles: ("QuantileTransformer", "KBinsDiscretizer"),
    _imputer: ("SimpleImputer",),
    _one_hot: ("OneHotEncoder",),
    _ordinal: ("OrdinalEncoder",),
    _target: ("TargetEncoder",),
    _centered: ("PCA", "IncrementalPCA", "FactorAnalysis", "SparsePCA"),
    _bayes: ("GaussianNB", "BernoulliNB", "MultinomialNB", "ComplementNB", "CategoricalNB"),
    _discriminant: ("LinearDiscriminantAnalysis", "QuadraticDiscriminantAnalysis"),
    _dummy: ("DummyClassifier", "DummyRegressor"),
    _support: ("SVC", "NuSVC"),
    _steps_taken: ("MLPClassifier", "MLPRegressor", "SGDClassifier", "SGDRegressor", "Perceptron"),
    _neighbors: (
        *("KNeighborsClassifier", "KNeighborsRegressor", "RadiusNeighborsClassifier", "RadiusNeighborsRegressor"),
        *("NearestNeighbors", "KNNImputer"),
    ),
    _selector: ("VarianceThreshold",),
}
RULES = {kind: rule for rule, kinds in _BY_RULE.items() for kind in kinds}
