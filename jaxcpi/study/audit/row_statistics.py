"""Statistics of a training set, for an attacker who is handed the selected rows themselves."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxcpi.data.dataset import Dataset

_MOST_INPUTS = 128
_MOST_CLASSES = 10
_RANDOM_FEATURES = 16


class RowStatistics:
    """Turns a training set into one vector: the means of many functions of a row, and how often rows repeat.

    The functions are every input, the label, each secret's own value, that value's products with the label and the
    weight, and a row's position in the table. Random Fourier features of the inputs add a view of their joint
    distribution (Rahimi and Recht), and a random projection stands in for inputs that are too many to list.

    Repeats are left out for customers and for several secrets. Those simulated selections repeat or skip a few rows to
    reach a fixed size, more often near the band's edges, which a real selection never does.
    """

    def __init__(self, dataset: Dataset, generator: np.random.Generator) -> None:
        self._labels = dataset.labels
        self._counts_repeats = dataset.customers is None and len(dataset.groups) == 1
        inputs, input_names = _inputs(dataset, generator)
        directions = generator.normal(size=(inputs.shape[1], _RANDOM_FEATURES)) / np.sqrt(
            max(float(inputs[:10_000].var(axis=0).sum()), 1e-12)
        )
        waves = np.cos(inputs @ directions.astype(np.float32) + np.float32(generator.uniform(0, 7, _RANDOM_FEATURES)))
        named = _named_columns(dataset)
        self._blocks = [inputs, np.column_stack([*named.values(), waves]).astype(np.float32)]
        self.names = [
            *(f"mean of {name}" for name in (*input_names, *named)),
            *(f"mean of random feature {number}" for number in range(_RANDOM_FEATURES)),
            *("share of changed labels", "mean of the labels as given"),
        ]
        if self._counts_repeats:
            self.names += ["number of different rows", "most repeats of a row"]

    def __call__(self, draws: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """[draws, statistics], from each draw's row numbers and labels."""
        index, labels = map(np.stack, zip(*draws, strict=True))
        relabeled = [(labels != self._labels[index]).mean(axis=1), labels.mean(axis=1, dtype=float)]
        index, (tables, rows) = np.sort(index, axis=1), index.shape
        starts, ones = np.arange(tables + 1) * rows, np.ones(index.size, np.float32)
        counts = sparse.csr_array((ones, index.ravel(), starts), (tables, len(self._labels)))
        counts.sum_duplicates()
        found = [*(counts @ block / rows for block in self._blocks), *relabeled]
        if self._counts_repeats:
            found += [np.diff(counts.indptr), np.maximum.reduceat(counts.data, counts.indptr[:-1])]
        return np.column_stack(found).astype(np.float32)


def _inputs(dataset: Dataset, generator: np.random.Generator) -> tuple[np.ndarray, list[str]]:
    x = np.ascontiguousarray(dataset.x.reshape(len(dataset.y), -1), np.float32)
    if x.shape[1] > _MOST_INPUTS:
        projected = x @ generator.normal(size=(x.shape[1], _MOST_INPUTS)).astype(np.float32)
        return projected, [f"random projection {number}" for number in range(_MOST_INPUTS)]
    if dataset.encoder is None:
        return x, [f"input {number}" for number in range(x.shape[1])]
    return x, list(dataset.encoder.input_names)


def _named_columns(dataset: Dataset) -> dict[str, np.ndarray]:
    """What a model is trained on besides its inputs. A secret's column need not be an input."""
    labels = {dataset.label: dataset.labels}
    if dataset.classes:
        classes = enumerate(dataset.classes[:_MOST_CLASSES])
        labels = {f"{dataset.label}={name}": dataset.y == number for number, name in classes}
    factors = dict(labels)
    if dataset.weights is not None:
        factors["the weight"] = dataset.weights
    columns = {**factors, "the position in the table": np.linspace(-1, 1, len(dataset.y))}
    if dataset.offsets is not None:
        columns["the offset"] = dataset.offsets
    for group in dataset.groups:
        values = np.nan_to_num(group.values.astype(np.float32))
        columns[group.text] = values
        columns[f"having a value of {group.text}"] = ~np.isnan(group.values)
        columns |= {f"{group.text} times {name}": values * factor for name, factor in factors.items()}
    return columns
