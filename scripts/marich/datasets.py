"""The private sets that targets are trained on, and the public pools that they are asked about."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from PIL import Image

from jaxcpi.api.options import question_of
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.loading import load_dataset
from jaxcpi.errors import InputError
from scripts.marich.encoders import embed_images, embed_texts


class Rows(NamedTuple):
    x: np.ndarray
    y: np.ndarray


class Private(NamedTuple):
    """``train`` and ``unseen`` are a random split of one set, so that only membership tells them apart."""

    train: Rows
    unseen: Rows
    test: Rows


def _path(name: str) -> Path:
    path = Path(os.environ.get("JAXCPI_DATA", "")) / name
    if not path.is_file():
        raise InputError(f"Set JAXCPI_DATA to the folder that holds {name}.")
    return path


def _split(x: np.ndarray, y: np.ndarray, members: int, test: Rows | None = None) -> Private:
    inside, outside = np.split(np.random.default_rng(0).permutation(len(x)), [members])
    unseen = Rows(x[outside], y[outside])
    return Private(Rows(x[inside], y[inside]), unseen, test or unseen)


def _unit(images: np.ndarray) -> np.ndarray:
    return images.astype(np.float32) / 255


def mnist(quick: bool) -> Private:
    with np.load(_path("mnist.npz")) as file:
        rows, tested = (6000, 1000) if quick else (60_000, 10_000)
        test = Rows(_unit(file["x_test"][:tested]), file["y_test"][:tested])
        return _split(_unit(file["x_train"][:rows]), file["y_train"][:rows], rows * 5 // 6, test)


def bank(secret: str, between: tuple[str, str]) -> Dataset:
    return load_dataset(_path("bank-full.csv.gz"), question_of("y", secret, {"between": between}), None)


def emnist_letters(rows: int | None) -> np.ndarray:
    with np.load(_path("emnist_letters_small.npz")) as file:
        return _unit(file["x"][:rows])


def gray_cifar(rows: int | None) -> np.ndarray:
    with np.load(_path("cifar10_12k.npz")) as file:
        images = (Image.fromarray(image).convert("L") for image in file["x_train"][:rows])
        return _unit(np.stack([np.asarray(image.resize((28, 28), Image.Resampling.BILINEAR)) for image in images]))


def cifar_features() -> Private:
    with np.load(_path("cifar10_12k.npz")) as file:
        test = Rows(embed_images(file["x_test"]), file["y_test"])
        return _split(embed_images(file["x_train"]), file["y_train"], 8000, test)


def stl_features() -> np.ndarray:
    with np.load(_path("stl10_32px.npz")) as file:
        return embed_images(file["x"])


def bbc_features() -> Private:
    articles = pd.read_csv(_path("bbc_news.csv.gz")).drop_duplicates("text")
    return _split(embed_texts(articles["text"].tolist()), pd.factorize(articles["category"], sort=True)[0], 1490)


def ag_news_features() -> np.ndarray:
    news = pd.read_csv(_path("ag_news_test.csv.gz"), header=None, nrows=4000)
    return embed_texts((news[1] + ". " + news[2]).tolist())
