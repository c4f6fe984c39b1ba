"""A property that is a transformation of the images, such as the noise on MNIST in Stock et al., section 5.2."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcpi.data.images import BRIGHT, holds_arrays, pixels, read_images
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import find_name, quoted

Transformation = Callable[[np.random.Generator, NDArray[np.float32]], Any]


def with_transformation(data: Any, name: str, transform: Transformation, *, seed: int) -> dict[str, NDArray[Any]]:
    """Transform a random half of the images, and add an attribute ``name`` that is 1 for those.

    Then ``secret="NAME=1"`` is the share of transformed images, and ``worlds=(0, 1)`` asks "all or none". No image is
    kept in both forms, since its two copies could land in the attacker's pool and the victims'.

    Args:
        data: The path of an .npz file, or a mapping of arrays.
        name: The new attribute.
        transform: ``(generator, images) -> images``, on pixels as the model gets them: 0 to 255 has become 0 to 1.
        seed: Picks the half, and seeds ``generator``.
    """
    if not holds_arrays(data):
        raise InputError("A transformation needs images: the path of an .npz file, or a mapping of arrays.")
    found = read_images(data)
    if find_name(name, [found.name, *found.attributes]) is not None:
        raise InputError(f"The data already has an array {quoted(name)}. Give the transformation another name.")
    x, generator = pixels(found.images), np.random.default_rng(seed)
    chosen = generator.permutation(len(x)) < len(x) // 2
    changed = np.asarray(transform(generator, x[chosen]))
    if changed.shape != (wanted := (len(x) // 2, *x.shape[1:])) or changed.dtype.kind not in "buif":
        raise InputError(
            f"The transformation must return numbers of shape {list(wanted)}, "
            f"not {changed.dtype} of shape {list(changed.shape)}."
        )
    if not np.abs(changed).max(initial=0) <= max(BRIGHT, np.abs(x).max()):
        raise InputError("The transformation must return finite pixels on the scale that it was given, not 0 to 255.")
    x[chosen] = changed
    return {found.name: x, **found.attributes, name: chosen.astype(np.uint8)}
