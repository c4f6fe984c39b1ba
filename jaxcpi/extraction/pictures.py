"""Converting a pool of images to the size, color channels and pixel range that a target expects."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.extraction.pool import MOST_CELLS

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601
_CHANNELS = (1, 3)
_RESIZE_BATCH = 1024


@dataclass(frozen=True, kw_only=True)
class Picture:
    """The image format that a target expects."""

    height: int
    width: int
    channels: int
    shape: tuple[int, ...]
    """One image as the target is given it."""
    channels_first: bool = False

    def fit(self, images: NDArray[Any]) -> NDArray[np.float32]:
        """Resize ``images`` to [rows, height, width, channels], without rescaling their pixel values."""
        images, shape = channels_last(images), (self.height, self.width, self.channels)
        if len(images) * math.prod(shape) > MOST_CELLS:
            most = MOST_CELLS // math.prod(shape)
            raise InputError(f"At the model's size, the limit is {most:,} images, not {len(images):,}. Use a sample.")
        fitted = np.empty((len(images), *shape), np.float32)
        for start in range(0, len(images), _RESIZE_BATCH):
            some = images[start : start + _RESIZE_BATCH].astype(np.float32)
            if some.shape[-1] > self.channels:
                some = some @ _LUMA[:, None]
            if some.shape[1:3] != shape[:2]:
                some = np.asarray(jax.image.resize(some, (len(some), *shape[:2], some.shape[-1]), "linear"))
            fitted[start : start + _RESIZE_BATCH] = some
        # Rounding in the interpolation can put a value just outside the original range.
        return np.clip(fitted, images.min(), images.max(), out=fitted) if len(images) else fitted

    def served(self, fitted: NDArray[Any]) -> NDArray[Any]:
        """Reorder the axes of resized images into the target's layout."""
        return (np.moveaxis(fitted, -1, 1) if self.channels_first else fitted).reshape(len(fitted), *self.shape)


def channels_last(images: NDArray[Any]) -> NDArray[Any]:
    if images.ndim == 3:
        return images[..., None]
    if images.ndim == 4 and images.shape[-1] in _CHANNELS:
        return images
    if images.ndim == 4 and images.shape[1] in _CHANNELS:
        return np.moveaxis(images, 1, -1)
    raise InputError(
        f"Images must be [rows, height, width], or have 1 or 3 channels as well, and not {list(images.shape)}."
    )


def picture_for(declared: tuple[int | None, ...], images: NDArray[Any]) -> Picture:
    """Interpret a target's declared input shape as an image format. Dynamic sizes are taken from ``images``."""
    height, width, channels = channels_last(images).shape[1:]
    match declared:
        case (size,):
            colors = [
                count for count in (channels, *_CHANNELS) if size and math.isqrt(size // count) ** 2 * count == size
            ]
            if size is None or size == height * width * channels:
                return Picture(height=height, width=width, channels=channels, shape=(height * width * channels,))
            if size == height * width:
                return Picture(height=height, width=width, channels=1, shape=(size,))
            if colors:
                side = math.isqrt(size // colors[0])
                return Picture(height=side, width=side, channels=colors[0], shape=(size,))
        case (tall, wide):
            return Picture(
                height=tall or height, width=wide or width, channels=1, shape=(tall or height, wide or width)
            )
        case (first, tall, wide) if first in _CHANNELS and wide not in _CHANNELS:
            shape = (first or channels, tall or height, wide or width)
            return Picture(height=shape[1], width=shape[2], channels=shape[0], shape=shape, channels_first=True)
        case (tall, wide, last) if last in (*_CHANNELS, None):
            shape = (tall or height, wide or width, last or channels)
            return Picture(height=shape[0], width=shape[1], channels=shape[2], shape=shape)
    raise InputError(
        f"The model takes rows of shape {list(declared)}, and images of {height} × {width} pixels cannot be fitted "
        "to that. Give the pool in the model's shape."
    )
