"""Augmenting a pool of images with shifted copies, mirrored copies and high-contrast sketches."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcpi.extraction.pool import is_pixels, principal_axes, sample

# Chosen on logistic targets for MNIST, Fashion-MNIST and CIFAR-10, scored on rows outside MNIST's test set.
_LEVELED, _COMPONENTS, _CONTRAST, _BACKGROUND = 25, 256, 1.2, 0.25
_FADE_FROM, _FADE_TO = 0.7, 1.3
# How many images to make per query. In a larger pool of drawings, the most uncertain ones are outliers that teach less.
_PHOTOGRAPHS, _DRAWINGS = 50, 7
_MOST_MADE_CELLS = 64_000_000
_SHIFT = 1 / 14
_SHORTEST_SIDE = 8


def enlarged(rows: NDArray[Any], budget: int) -> NDArray[Any]:
    """``rows`` plus augmented copies, if they are images. For photographs, a quarter of the result is sketches."""
    if not is_pixels(rows) or grid_of(rows) is None:
        return rows
    most = _MOST_MADE_CELLS // rows[0].size
    if not _are_photographs(rows):
        return shifted(rows, min(_DRAWINGS * budget, most))
    count = min(_PHOTOGRAPHS * budget, most)
    return np.concatenate([shifted(rows, count * 3 // 4), sketches(rows, max(2, count // 8))])


def grid_of(rows: NDArray[Any]) -> tuple[int, ...] | None:
    """Infer the image layout [planes, height, width, channels] as the one in which neighboring pixels are most alike.

    Returns None if the rows do not look like images.
    """
    shape, flat = rows.shape[1:], sample(rows, 200)
    grids: list[tuple[int, ...]]
    if len(shape) == 1:
        sides = ((math.isqrt(shape[0] // colors), colors) for colors in (1, 3))
        grids = [grid for side, colors in sides for grid in ((1, side, side, colors), (colors, side, side, 1))]
    else:
        grids = [(1, *shape), (*shape, 1), (1, *shape, 1)]
    flat -= flat.mean(0)

    def roughness(grid: tuple[int, ...]) -> float:
        """How much neighbors differ, as a share of how much distant pixels do, in the rougher direction."""
        lines = (np.moveaxis(flat.reshape(-1, *grid), axis, 0) for axis in (2, 3))
        return max(float(np.var(a[1:] - a[:-1]) / (np.var(a[4:] - a[:-4]) + 1e-30)) or 1 for a in lines)

    whole = (grid for grid in grids if len(grid) == 4 and math.prod(grid) == flat.shape[1])
    best = min((grid for grid in whole if min(grid[1:3]) >= _SHORTEST_SIDE), key=roughness, default=None)
    return best if best is not None and roughness(best) < 0.7 else None


def _are_photographs(rows: NDArray[Any]) -> bool:
    """Whether the images fill their frame, where letters and drawings leave much of it at one value."""
    flat = sample(rows, 200)
    return bool(np.mean(flat == flat.min(1, keepdims=True)) < 0.2)


def shifted(rows: NDArray[Any], count: int) -> NDArray[Any]:
    """``rows``, and then copies moved by a few pixels, up to ``count`` in all. Photographs may be mirrored."""
    grid = grid_of(rows)
    if grid is None or count <= len(rows):
        return rows
    (_, height, width, _), images = grid, rows.reshape(-1, *grid)
    reach = max(1, round(_SHIFT * min(height, width)))
    steps, sides = range(-reach, reach + 1), (1, -1) if _are_photographs(rows) else (1,)
    moves = [(down, right, side) for down in steps for right in steps for side in sides]
    moves.remove((0, 0, 1))
    copies = [rows]
    for down, right, side in np.random.default_rng(0).permutation(moves)[: (count - 1) // len(rows)]:
        lines, columns = (np.arange(height) + down).clip(0, height - 1), (np.arange(width) + right).clip(0, width - 1)
        copies.append(images.take(lines, axis=2).take(columns[::side], axis=3).reshape(rows.shape))
    # An edge may never be as bright as the middle, and a model may refuse what its inputs never hold.
    return np.clip(np.concatenate(copies)[:count], rows.min(0), rows.max(0))


def sketches(rows: NDArray[Any], most: int) -> NDArray[Any]:
    """Two sparse, high-contrast images from each of at most ``most`` images, with the pool's shape, type and range.

    Photographs differ mostly in brightness and broad shading, and a target from another domain sorts them into a few
    classes by that alone. So the strongest principal components are scaled down to equal variance, and the weakest are
    damped. The pixels that then lie well above the mean form one sketch, and those well below it form another. Both
    fade toward the edges, where a well-trained target has large weights that its own data rarely activates.
    """
    flat = sample(rows, most)
    whole = rows.dtype.kind != "f" or bool((flat % 1 == 0).all())
    flat -= flat.mean(0)
    spreads, axes = principal_axes(sample(flat), _COMPONENTS)
    relative = spreads / spreads[min(_LEVELED, len(spreads) // 4)]
    flat = (flat @ axes * np.minimum(1 / relative, relative)) @ axes.T
    # Mostly, but not fully, normalize each image's contrast.
    flat /= np.maximum(flat.std(1, keepdims=True), 1e-12) ** 0.7
    flat /= max(float(flat.std()), 1e-12)
    ink = np.clip(_CONTRAST * (np.concatenate([flat, -flat]) - _BACKGROUND), 0, 1) * _fading(grid_of(rows))
    ink, low, high = ink.reshape(-1, *rows.shape[1:]), rows.min(0), rows.max(0)
    # Values below -1 indicate standardized pixels. Their minimum is an outlier, so the background is 0 instead.
    paper = low if low.min() >= -1 else np.clip(0, low, high)
    values = paper.astype(np.float32) * (1 - ink) + high.astype(np.float32) * ink
    return np.clip((np.rint(values) if whole else values).astype(rows.dtype), low, high)


def _fading(grid: tuple[int, ...] | None) -> NDArray[np.float32]:
    if grid is None:
        return np.ones(1, np.float32)
    radius = np.hypot(np.linspace(-1, 1, grid[1])[:, None], np.linspace(-1, 1, grid[2]))
    return np.broadcast_to(np.interp(radius, (_FADE_FROM, _FADE_TO), (1, 0))[..., None], grid).astype("f").ravel()
