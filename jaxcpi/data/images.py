"""Images with a label and attributes, from an .npz file or a mapping of arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcpi.data.dataset import Dataset, labeled_rows
from jaxcpi.data.groups import Question
from jaxcpi.errors import InputError
from jaxcpi.tables.npz import check_values, is_array_file, read_arrays
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table
from jaxcpi.tables.spelling import listing, quoted

LONGEST_SIDE = 96
"""The CNN's first dense layer grows with the pixels, and an audit holds over a thousand of them."""

_MOST_CHANNELS = 4
_USUAL_NAMES = ("x", "images", "image")
_SPLITS = ("train", "val", "valid", "validation", "test")
# Standardized pixels stay far below this, and pixels from 0 to 255 far above.
BRIGHT = 16


class Images(NamedTuple):
    name: str
    images: NDArray[Any]
    """As they were stored."""
    attributes: dict[str, NDArray[Any]]
    """The arrays that have one value for each image."""
    notices: tuple[str, ...]


def holds_arrays(source: Any) -> bool:
    return isinstance(source, Mapping) or is_array_file(source)


def read_images(source: Any) -> Images:
    """Find the images among the arrays of a file or a mapping. ``x_train`` and ``x_test`` are joined into ``x``."""
    arrays, notices = _joined(_arrays_of(source) if isinstance(source, Mapping) else read_arrays(source))
    stacks = [name for name, array in arrays.items() if array.ndim >= 3]
    if not stacks:
        shapes = [f"{name} {list(array.shape)}" for name, array in arrays.items()]
        raise InputError(
            f"No array holds images, as [rows, height, width] or [rows, height, width, channels]. The arrays are "
            f"{listing(shapes, 8) or 'none'}. Reshape flat images, and give a table as a file or a frame."
        )
    named = stacks if len(stacks) == 1 else [name for name in stacks if name.lower() in _USUAL_NAMES]
    if len(named) != 1:
        raise InputError(f"Each of {listing(stacks)} could be the images. Name the right one x.")
    images = arrays.pop(named[0])
    attributes = {name: a.ravel() for name, a in arrays.items() if a.shape in ((len(images),), (len(images), 1))}
    if others := [f"{name} {list(array.shape)}" for name, array in arrays.items() if name not in attributes]:
        notices.append(f"Left out, for not having one value for each of {len(images):,} images: {listing(others, 8)}.")
    return Images(named[0], images, attributes, tuple(notices))


def pixels(images: NDArray[Any]) -> NDArray[np.float32]:
    """A model's inputs: [rows, height, width], with channels last if there are several, and 0 to 255 as 0 to 1."""
    if images.dtype.kind not in "buif" or images.ndim not in (3, 4) or not images.size:
        raise InputError(
            "Images must be numbers, as [rows, height, width] or [rows, height, width, channels], "
            f"not {images.dtype} of shape {list(images.shape)}."
        )
    if images.ndim == 4 and images.shape[3] > _MOST_CHANNELS:
        if images.shape[1] > _MOST_CHANNELS:
            raise InputError(f"Images have up to {_MOST_CHANNELS} channels, but the shape is {list(images.shape)}.")
        images = np.moveaxis(images, 1, -1)
    if images.shape[3:] == (1,):
        images = images[..., 0]
    height, width = images.shape[1:3]
    if height * width > LONGEST_SIDE**2:
        raise InputError(
            f"The images have {height} × {width} pixels, past the limit of {LONGEST_SIDE} × {LONGEST_SIDE}. "
            "Scale them down."
        )
    low, high = float(images.min()), float(images.max())
    if not np.isfinite([low, high]).all():
        raise InputError("Some pixels are missing or infinite. Fill them in, or leave those images out.")
    if max(-low, high) > 255:
        raise InputError(f"The pixels run from {low:g} to {high:g}. Scale them to run from 0 to 1, or from 0 to 255.")
    scaled = np.array(images, np.float32, order="C")
    if images.dtype == np.uint8 or (low >= 0 and high > BRIGHT):
        scaled /= 255
    return scaled


def images_for(source: Any, shape: tuple[int | None, ...]) -> NDArray[np.float32]:
    """The inputs of a model that takes images of ``shape``, from an .npz file, a mapping or an array."""
    if not (holds_arrays(source) or isinstance(source, np.ndarray)):
        raise InputError("The model takes images. Give them as an .npz file or an array, and not as a table.")
    x = pixels(read_images(source).images if holds_arrays(source) else source)
    if x.shape[1:] != shape:
        raise InputError(f"The model takes images of shape {list(shape)}, not {list(x.shape[1:])}.")
    return x


def image_dataset(source: Any, question: Question, reading: ReadOptions | None = None) -> Dataset:
    """The attributes are read as a table, so labels and secrets mean what they do there. They are never inputs."""
    if question.label is None:
        raise InputError("Name the array that the model predicts, with --label.")
    for role in ("weight", "offset", "id", "after"):
        if getattr(question, role) is not None:
            raise InputError(f"--{role} works with tables, and not with images.")
    found = read_images(source)
    x = pixels(found.images)
    if not found.attributes:
        raise InputError(
            f"Beside the images, the data needs arrays for the label and the secret, of shape [{len(x)}]. "
            f"{' '.join(found.notices)}".strip()
        )
    table = read_table(pd.DataFrame({name: _column(name, a) for name, a in found.attributes.items()}), reading)
    try:
        for name in question.drop:
            table.column(name)
        fields = labeled_rows(table, question, "images")
    except InputError as error:
        # The array that was meant may be one that was joined or left out.
        raise InputError(" ".join([str(error), *found.notices])) from None
    rows = fields.pop("rows")
    fields["notices"] = (*found.notices, *fields["notices"])
    return Dataset(x=x if len(rows) == len(x) else x[rows], **fields)


def _arrays_of(mapping: Mapping[Any, Any]) -> dict[str, NDArray[Any]]:
    arrays = {}
    for name in mapping:
        try:
            arrays[str(name)] = np.asarray(mapping[name])
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{quoted(str(name))} cannot be made an array of one shape ({error}).") from None
    check_values(sum(array.size for array in arrays.values()))
    return arrays


def _joined(arrays: dict[str, NDArray[Any]]) -> tuple[dict[str, NDArray[Any]], list[str]]:
    """An audit deals its own test rows, so a file's splits are put together again."""
    parts: dict[str, dict[str, str]] = {}
    for split in _SPLITS:
        for name in arrays:
            stem = name.removesuffix(f"_{split}") if name.endswith(f"_{split}") else name.removeprefix(f"{split}_")
            if stem != name and stem not in arrays and arrays[name].ndim:
                parts.setdefault(stem, {})[split] = name
    stack = next((names for names in parts.values() if min(arrays[n].ndim for n in names.values()) >= 3), {})
    if len(stack) < 2:
        return arrays, []
    arrays, lengths, stems = dict(arrays), {split: len(arrays[name]) for split, name in stack.items()}, []
    for stem, names in parts.items():
        alike = len({(arrays[name].shape[1:], arrays[name].dtype.kind) for name in names.values()}) == 1
        if alike and {split: len(arrays[name]) for split, name in names.items()} == lengths:
            arrays[stem] = np.concatenate([arrays.pop(name) for name in names.values()])
            stems.append(stem)
    return arrays, [f"The parts {listing(list(stack))} are joined, as {listing(stems)}."] if stems else []


def _column(name: str, values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind in "Vc":
        raise InputError(f"The array {quoted(name)} must hold real numbers or text, not {values.dtype}.")
    return values.astype(np.float32 if values.dtype == np.float16 else values.dtype.newbyteorder("="))
