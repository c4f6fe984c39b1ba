"""An owner's estimator, rid of what it has from earlier rows: frozen steps, fitted state, and the label's figures."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.formats.objects.walk import stored_in
from jaxcpi.formats.sklearn.fitted import library_of, parts_of, unfitted_copy
from jaxcpi.formats.steps import NumberedClasses
from jaxcpi.trainers.input_forms import class_values

_THREADS = ("n_jobs", "nthread", "num_threads", "thread_count")
_SEEDS = ("random_state", "seed", "random_seed")
# Without a seed, these use a fixed one of their own.
_BOOSTING = {"lightgbm", "xgboost", "catboost"}
_WEIGHTS, _SHARES = ("scale_pos_weight", "class_weight", "class_weights"), ("priors", "class_prior", "base_score")
# Wide enough for a figure that was rounded, or worked out on a part of the table.
_NEAR = 0.1


class Rule(NamedTuple):
    """A setting that is each class's share of the rows, to a power."""

    name: str
    power: float
    like: Any
    """A value of the same form. Its numbers are not used."""
    unit: int | None
    """The class whose weight is 1, if any."""


@dataclass(frozen=True, eq=False)
class EstimatorTemplate:
    estimator: Any
    values: np.ndarray
    """The classes."""
    rules: tuple[Rule, ...] = ()
    notes: tuple[str, ...] = ()
    violations: tuple[str, ...] = ()
    patience: int | None = None
    """For a boosted model that stops early, on rows that it holds out of its own."""

    @property
    def fixed_seed(self) -> bool:
        settings = _settings(self.estimator)
        return any(value is not None for name, value in settings.items() if _last(name) in _SEEDS)

    def fit(self, x: Any, y: np.ndarray, seed: int) -> Any:
        return self._fit(x, y, seed, one_thread=True)

    def last_fit(self, x: Any, y: np.ndarray, seed: int, one_thread: bool) -> Any:
        """The model to hand over, with the owner's settings for threads."""
        fitted, given = self._fit(x, y, seed, one_thread), _settings(self.estimator)
        if threads := {name: value for name, value in given.items() if _last(name) in _THREADS and one_thread}:
            for each in (fitted.estimator, fitted.estimator_) if isinstance(fitted, NumberedClasses) else (fitted,):
                _set_threads(each, threads)
        return fitted

    def _fit(self, x: Any, y: np.ndarray, seed: int, one_thread: bool) -> Any:
        """A fitted copy. scikit-learn takes the seed from NumPy's global generator, so no setting has to hold it."""
        fitted, given = unfitted_copy(self.estimator), _settings(self.estimator)
        libraries = set(map(library_of, parts_of(fitted)))
        shares = np.maximum((y[:, None] == self.values).mean(axis=0), 1 / len(y)) if self.rules else np.zeros(0)
        changes, passing = {rule.name: _worked_out(rule, shares, self.values) for rule in self.rules}, {}
        for name, value in given.items():
            owner = library_of(given.get(name.rpartition("__")[0], fitted))
            if _last(name) == "random_state" and value is None and owner not in {"sklearn", *_BOOSTING}:
                passing[name] = seed
            # To scikit-learn, None is one thread. To the boosting libraries, it is all.
            if one_thread and _last(name) in _THREADS and (value is not None or owner in _BOOSTING):
                changes[name] = 1
        for part in parts_of(fitted):
            if library_of(part) == "catboost":
                part.set_params(allow_writing_files=False, **{"thread_count": 1} if one_thread else {})
        if changes or passing:
            fitted.set_params(**changes, **passing)
        classes = np.unique(y) if len(self.values) else np.arange(0)
        numbered = classes.dtype.kind in "ib" and (classes == np.arange(len(classes))).all()
        if ("xgboost" in libraries and not numbered) or not (
            hasattr(fitted, "__sklearn_tags__") or libraries & _BOOSTING
        ):
            fitted = NumberedClasses(fitted) if len(self.values) else fitted
        fitted.fit(x, y) if self.patience is None else _fit_stopping(fitted, x, y, self.patience)
        for each in (fitted.estimator, fitted.estimator_) if isinstance(fitted, NumberedClasses) else (fitted,):
            if passing:
                each.set_params(**dict.fromkeys(passing))
        return fitted


def _set_threads(estimator: Any, threads: Mapping[str, Any]) -> None:
    parts = _settings(estimator)
    for name, value in threads.items():
        owner = parts.get(name.rpartition("__")[0], estimator)
        if library_of(owner) == "xgboost" and _last(name) == "n_jobs":
            # Its set_params would send all settings to the booster again, and spoil constraints that name columns.
            owner.n_jobs = value
            if owner.__sklearn_is_fitted__():
                owner.get_booster().set_param("nthread", value or 0)
        elif library_of(owner) != "catboost":  # It takes no settings once it is fitted.
            owner.set_params(**{_last(name): value})


def _fit_stopping(model: Any, x: Any, y: np.ndarray, patience: int) -> None:
    """Find the number of trees on every fifth row of each class, and then fit that many on all rows."""
    inner = model.estimator if isinstance(model, NumberedClasses) else model
    codes = y if y.dtype.kind == "f" else np.unique(y, return_inverse=True)[1]
    held, trial = np.zeros(len(y), bool), unfitted_copy(inner)
    held[np.argsort(codes, kind="stable")[4::5]] = True
    given = {"eval_set": [(x[held], codes[held])]}
    if library_of(inner) == "catboost":
        trial.fit(x[~held], codes[~held], early_stopping_rounds=patience, **given)
        inner.set_params(iterations=trial.tree_count_, learning_rate=trial.learning_rate_)
    elif library_of(inner) == "xgboost":
        trial.set_params(early_stopping_rounds=patience).fit(x[~held], codes[~held], verbose=False, **given)
        inner.set_params(n_estimators=trial.best_iteration + 1)
    else:
        trial.set_params(early_stopping_round=patience).fit(x[~held], codes[~held], **given)
        inner.set_params(n_estimators=trial.best_iteration_ or trial.n_estimators)
    model.fit(x, y)


def template_of(estimator: Any, dataset: Dataset) -> EstimatorTemplate:
    values, y = class_values(dataset), dataset.y
    unfrozen: list[str] = []
    estimator = unfitted_copy(_unfrozen(estimator, unfrozen))
    notes = [f"{name} had been fitted before. It is fitted anew for every model." for name in dict.fromkeys(unfrozen)]
    violations = [
        f"The estimator holds a {name} that was fitted before, and that jaxcpi cannot fit anew. "
        "Put an unfitted one in its place, as a step of a pipeline."
        for name in dict.fromkeys(stored_in(estimator).fitted[:1])
    ]
    for name, value in _settings(estimator).items() if dataset.target is not None else ():
        if _last(name) == "base_score" and value is not None and value not in (0, 0.5):
            estimator.set_params(**{name: None})
            notes.append(f"{name} may be the label's mean, so it is worked out anew from each model's rows.")
    rules, shares = [], np.bincount(y, minlength=len(values)) / len(y)
    for name, value, numbers in _class_settings(estimator, values):
        powers = (1.0,) if _last(name) in _SHARES else (-1.0, -0.5)
        near = [power for power in powers if np.ptp(np.log(numbers / shares**power)) <= _NEAR]
        if near:
            unit = next((int(place) for place in np.flatnonzero(numbers == 1)), None)
            rules.append(Rule(name, near[0], value, unit))
            notes.append(f"{name} looks worked out from the label, so it is worked out anew from each model's rows.")
        elif any(float(f"{number:.2g}") != round(number, 12) for number in numbers):
            violations.append(
                f"{name} looks worked out from rows, in a way that jaxcpi cannot repeat. "
                "Round it to a figure that you would publish, or leave it out."
            )
        else:
            notes.append(f"{name} is kept as you gave it. If you chose it from this table, it tells about the table.")
    if rules:
        even = np.full(len(values), 1 / len(values))
        estimator.set_params(**{rule.name: _worked_out(rule, even, values) for rule in rules})
        rules = [rule._replace(like=_worked_out(rule, even, values)) for rule in rules]
    return EstimatorTemplate(estimator, values, tuple(rules), tuple(notes), tuple(violations))


def _settings(estimator: Any) -> dict[str, Any]:
    return estimator.get_params() if hasattr(estimator, "get_params") and hasattr(estimator, "set_params") else {}


def _last(name: str) -> str:
    return name.rpartition("__")[2]


def _unfrozen(value: Any, unfrozen: list[str]) -> Any:
    """A copy in which no part keeps its fit through cloning. ``unfrozen`` is given their names."""
    if type(value) in (list, tuple):
        return type(value)(_unfrozen(item, unfrozen) for item in value)
    if type(value) is dict:
        return {key: _unfrozen(item, unfrozen) for key, item in value.items()}
    if isinstance(value, type) or not hasattr(value, "fit") or library_of(value) == "catboost":
        return value
    if type(value).__name__ == "FrozenEstimator":
        unfrozen.append(f"The frozen {type(value.estimator).__name__}")
        return _unfrozen(value.estimator, unfrozen)
    value, state = copy(value), getattr(value, "__dict__", {})
    for name, item in list(state.items()):
        if name.endswith("_") and not name.startswith("__") and item is not None and name not in _settings(value):
            del vars(value)[name]
            unfrozen += [f"The {type(value).__name__}"] * (not hasattr(value, "get_params"))
        elif (name, item if isinstance(item, str | bool) else None) in (("cv", "prefit"), ("prefit", True)):
            vars(value)[name] = None if name == "cv" else False
            unfrozen.append(f"A part of the {type(value).__name__}")
        elif not name.startswith("_"):
            vars(value)[name] = _unfrozen(item, unfrozen)
    return value


def _class_settings(estimator: Any, values: np.ndarray) -> Iterator[tuple[str, Any, np.ndarray]]:
    """Each setting that treats the classes unevenly, with its number for each class."""
    for name, value in _settings(estimator).items():
        if _last(name) not in (*_WEIGHTS, *_SHARES) or value is None or isinstance(value, str):
            continue
        if isinstance(value, Real):
            numbers: list[Any] = [1 - float(value) * (_last(name) in _SHARES), value]
        elif isinstance(value, Mapping):
            numbers = [value.get(each, value.get(place, 1)) for place, each in enumerate(values.tolist())]
        else:
            numbers = list(np.ravel(value))
        if (
            len(numbers) == len(values)
            and all(isinstance(n, Real) and float(n) > 0 for n in numbers)
            and np.ptp(numbers)
        ):
            yield name, value, np.array(numbers, float)


def _worked_out(rule: Rule, shares: np.ndarray, values: np.ndarray) -> Any:
    numbers = shares**rule.power
    if _last(rule.name) in _SHARES:
        numbers = numbers / numbers.sum()
    else:
        numbers = numbers / (numbers @ shares if rule.unit is None else numbers[rule.unit])
    if isinstance(rule.like, Mapping):
        keys = values.tolist() if set(rule.like) <= set(values.tolist()) else range(len(values))
        return dict(zip(keys, numbers.tolist(), strict=True))
    return float(numbers[1]) if isinstance(rule.like, Real) else numbers.tolist()
