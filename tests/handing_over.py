"""Share folders for tests that need one, from given weights."""

import jax

from jaxcpi.formats.flax.release import NetworkRelease
from jaxcpi.models.mlp import MLP
from jaxcpi.share.folder import write_share


def write_model(folder, params, encoder, label, classes, card):
    hidden = tuple(len(params[f"layer{depth}"]["bias"]) for depth in range(len(params) - 1))
    release = NetworkRelease(
        network=MLP(hidden, len(classes)),
        weights=jax.tree.map(lambda leaf: leaf.astype("float32"), params),
        label=label,
        classes=tuple(classes),
        encoder=encoder,
        input_shape=(encoder.width,),
    )
    write_share(folder, release, None, card, None)
