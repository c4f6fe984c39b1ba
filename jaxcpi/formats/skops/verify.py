"""Checking a cleaned skops file. See ``formats/verification.py``.

This is the only place where such a file is loaded. That happens in the child process, and only if every type that the
file names is one that skops trusts, or a class of the libraries whose fields cleaning changes.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.formats.forest.boosters import read_trees
from jaxcpi.formats.forest.verify import numbers_of_forest
from jaxcpi.formats.objects.contents import contents_of
from jaxcpi.formats.objects.scan import booster_in, scan_object
from jaxcpi.formats.scanning.made_up import ValueMaker
from jaxcpi.formats.skops.clean import CLEANED_LIBRARIES
from jaxcpi.formats.skops.read import archive_at
from jaxcpi.formats.statement import ScanResult
from jaxcpi.formats.verification import MADE_UP_ROWS, Numbers

LIBRARIES = ("skops.io", "pandas")
TOLERANCE = 2e-5
_CONTAINERS = ("collections.OrderedDict", "collections.defaultdict", "numpy.dtype", "builtins.object")
_SCORERS = re.compile(r"sklearn\.(metrics|feature_selection)\._\w+\.[a-z]\w*")
_TREES_OF_COUNTS = re.compile(r"0\.|1\.[0-3]\.")
_TOOLS = re.compile(r"\.(_?testing|tests|datasets|externals|_?build\w*|dask|spark|tracker)\b")


def made_up_rows(path: Path) -> Any:
    """Rows around the model's own figures, or only zeros and ones for a model that refuses those."""
    import pandas as pd

    with archive_at(path) as archive:
        scan_object(found := ScanResult(), archive.value(archive.schema))
    model, maker = _load(path), ValueMaker(found)
    names = getattr(model, "feature_names_in_", getattr(model, "feature_names_", None))
    frame = pd.DataFrame()
    for name in [f"input {place}" for place in range(model.n_features_in_)] if names is None else list(names):
        try:
            frame[name] = maker.numbers(name, MADE_UP_ROWS)
        except ValueError:  # Its categories are not numbers.
            frame[name] = pd.Categorical(maker.texts(name, MADE_UP_ROWS, []), found.inputs[name])
    rows = frame.to_numpy() if names is None else frame
    with suppress(Exception):
        _outputs(model, rows[:4])
        return rows
    bits = np.random.default_rng(0).integers(2, size=frame.shape)
    return bits if names is None else pd.DataFrame(bits, columns=frame.columns)


def predict(path: Path, rows: Any) -> list[np.ndarray]:
    return _outputs(_load(path), rows)


def _outputs(model: Any, rows: Any) -> list[np.ndarray]:
    name = next(name for name in ("predict_proba", "decision_function", "predict", "transform") if hasattr(model, name))
    np.random.seed(0)  # A model without a seed of its own may still draw.
    outputs = getattr(model, name)(rows)
    outputs = outputs if isinstance(outputs, list) else [outputs]
    return [each.toarray() if hasattr(each, "toarray") else np.asarray(each) for each in outputs]


def _load(path: Path) -> Any:
    import skops.io

    untrusted = skops.io.get_untrusted_types(file=path)
    if refused := [name for name in untrusted if not _is_known(name)]:
        raise ValueError(f"jaxcpi does not load {refused[0]}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = skops.io.load(path, trusted=untrusted)
    for version in (getattr(each.message, "original_sklearn_version", "") for each in caught):
        if _TREES_OF_COUNTS.match(version):
            raise ValueError(f"it is from scikit-learn {version}, whose trees this version misreads")
    return model


def _is_known(name: str) -> bool:
    module, _, own = name.rpartition(".")
    if name in _CONTAINERS:
        return True
    if module.partition(".")[0] not in (*CLEANED_LIBRARIES, "_loss") or _TOOLS.search(module) or "__" in module:
        return False
    # A module also has the names that it has imported, which may be anything.
    value = getattr(import_module(module), own, None)
    return (isinstance(value, type) or bool(_SCORERS.fullmatch(name))) and getattr(value, "__module__", None) == module


def stored_numbers(path: Path) -> Numbers:
    """The fields of one name in all objects of one class count as one part."""
    parts = defaultdict(list)
    with archive_at(path) as archive:
        archive.value(archive.schema)
        for record in (each for each in archive.built.values() if hasattr(each, "__dict__")):
            for name, values in _numbers_of(record):
                parts[f"the {type(record).__name__}'s {name}"].append(np.ravel(values).astype(float))
    return ((place, np.concatenate(arrays)) for place, arrays in parts.items())


def _numbers_of(record: Any) -> Iterator[tuple[str, Any]]:
    if (booster := booster_in(record)) is not None:
        _, forest = read_trees(*booster)
        yield from (("trees", values) for _, values in numbers_of_forest(forest, 1, forest.rest))
    for name, value in vars(record).items():
        contents = contents_of(value, name)
        arrays = [each for each in contents.tables if isinstance(each, np.ndarray) and each.dtype.kind == "f"]
        yield from ((name.strip("_"), values) for values in (np.array(contents.numbers), *arrays) if values.size)
