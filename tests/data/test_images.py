import numpy as np
import pytest

from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.transformation import with_transformation
from jaxcpi.errors import InputError

X = np.random.default_rng(0).integers(256, size=(40, 10, 12), dtype=np.uint8)
ARRAYS = {"x": X, "y": np.arange(40) % 3, "g": np.arange(40) % 4 == 0}


def load(source, secret="g=1"):
    return load_dataset(source, Question(secrets=(secret,), label="y"), None)


@pytest.mark.parametrize("images", [X, X / 255, X.astype(">f4"), X[..., None], X[:, None], np.asfortranarray(X)])
def test_images_read_alike_however_they_are_stored(images, tmp_path):
    np.savez_compressed(tmp_path / "set.npz", **ARRAYS | {"x": images})
    dataset = load(tmp_path / "set.npz")
    np.testing.assert_allclose(dataset.x, X / 255, atol=1e-6)
    assert (dataset.classes, dataset.groups[0].rate) == (("0", "1", "2"), 0.25)


def test_a_files_splits_are_joined():
    parts = {"train": slice(30), "test": slice(30, None)}
    dataset = load({f"{name}_{split}": array[rows] for name, array in ARRAYS.items() for split, rows in parts.items()})
    np.testing.assert_array_equal(dataset.x, load(ARRAYS).x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": np.array([{}] * 40)}, "could run code"),
        ({"x": X.reshape(40, -1)}, "No array holds images"),
        ({"x": np.where(X == 7, np.nan, X)}, "missing or infinite"),
        ({"x": np.zeros((40, 97, 97), np.uint8)}, "past the limit"),
        ({"y": np.arange(39)}, "not having one value"),
    ],
)
def test_a_bad_file_gets_its_cause(change, message, tmp_path):
    np.savez(tmp_path / "set.npz", **ARRAYS | change)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "set.npz")


def test_a_transformation_changes_exactly_the_images_that_it_marks():
    dataset = load(with_transformation(ARRAYS, "dark", lambda generator, x: x / 2, seed=0), "dark=1")
    np.testing.assert_allclose(dataset.x, X / 255 / (1 + dataset.cell)[:, None, None], atol=1e-6)
    assert dataset.groups[0].rate == 0.5
