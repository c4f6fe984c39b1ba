"""Adding a constant to a network's outputs, through the bias of its last layer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jaxcpi.formats.release import Release


def shifted_copies(release: Release, shift: np.ndarray) -> Iterator[Release]:
    """An owner's module does not say which array is its last bias, so each one of the right size is a candidate."""
    flat = flatten_dict(release.params)
    scale = 1.0 if release.target is None else release.target["scale"]
    for path in reversed(flat):
        if np.shape(flat[path]) == shift.shape:
            moved = shift / scale
        elif np.shape(flat[path]) == (1,) and len(shift) == 2:
            moved = np.diff(shift)
        else:
            continue
        weights = unflatten_dict(flat | {path: (flat[path] + moved).astype(np.float32)})
        yield replace(release, weights=weights)  # type: ignore[call-arg]
