"""The paper's data sets, properties and networks (Tables 1 to 3), at three sizes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.images import read_images
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.transformation import Transformation, with_transformation
from jaxcpi.models.mlp import MLP

CENSUS_COLUMNS = (
    *("age", "workclass", "fnlwgt", "education", "education-num", "marital-status", "occupation", "relationship"),
    *("race", "sex", "capital-gain", "capital-loss", "hours-per-week", "native-country", "income"),
)
OLD = 29
"""UTKFace's median age. Older counts as old."""


class Size(NamedTuple):
    rows: int
    epochs: int
    shadows: int
    victims: int
    adversary_steps: int
    source_rows: int | None = None
    """How much of the file is used."""


# The paper gives no epochs for Census.
SIZES = {
    "paper": {
        "mnist": Size(12_000, 6, 4000, 4000, 1000),
        "census": Size(15_000, 10, 4000, 4000, 4000),
        "utk": Size(10_000, 33, 4000, 4000, 4000),
    },
    "small": {
        "mnist": Size(4096, 6, 192, 96, 150),
        "census": Size(15_000, 5, 512, 256, 1000),
        "utk": Size(1024, 4, 128, 64, 500),
    },
    "quick": {name: Size(128, 2, 16, 16, 20, 1500) for name in ("mnist", "census", "utk")},
}
NETWORKS: dict[str, dict[str, Any]] = {
    "mnist": {"model": MLP((128,), classes=10), "batch_size": 128},
    "census": {"hidden": (20,)},
    "utk": {"learning_rate": 3e-3},
}


def _noise(generator: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return np.clip(x + (35 + 10 * generator.standard_normal(x.shape, np.float32)) / 255, 0, 1)


def _mnist(transform: Transformation) -> Callable[[Path, int | None], Dataset]:
    def load(folder: Path, most: int | None) -> Dataset:
        found = read_images(folder / "mnist.npz")
        arrays = {"x": found.images[:most], "digit": found.attributes["y"][:most]}
        changed = with_transformation(arrays, "changed", transform, seed=0)
        return load_dataset(changed, Question(label="digit", secrets=("changed=1",), worlds=(0, 1)), None)

    return load


def _census(folder: Path, most: int | None) -> Dataset:
    frame = pd.concat(
        pd.read_csv(folder / name, names=CENSUS_COLUMNS, skipinitialspace=True, comment="|")
        for name in ("adult.data.gz", "adult.test.gz")
    )
    frame["income"] = frame["income"].str.rstrip(".")
    return load_dataset(frame[:most], Question(label="income", secrets=("sex=Female",), worlds=(1 / 3, 1 / 2)), None)


def utk_arrays(folder: Path, most: int | None) -> dict[str, np.ndarray]:
    found = read_images(folder / "utkface_32_grey.npz")
    arrays = {"x": found.images, "old": found.attributes["age"] > OLD, **found.attributes}
    return {name: array[:most] for name, array in arrays.items()}


def _utk(label: str, secret: str, worlds: tuple[float, float]) -> Callable[[Path, int | None], Dataset]:
    question = Question(label=label, secrets=(secret,), worlds=worlds)
    return lambda folder, most: load_dataset(utk_arrays(folder, most), question, None)


# A name's first word picks the size and the network.
DATASETS = {
    "mnist": _mnist(_noise),
    "mnist gamma": _mnist(lambda generator, x: x**5),
    "census": _census,
    "utk": _utk("gender", "race=0", (0, 1)),
    "utk age": _utk("gender", f"age>{OLD}", (0, 1)),
    "utk black": _utk("old", "race=1", (0, 0.19)),
}
