"""A small convolutional network that stays fast when a whole fleet of it is trained under ``vmap``."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcpi.errors import InputError

_WINDOW = 3


class CNN(nn.Module):
    """Convolutions ``conv0``, ``conv1``, ..., then dense layers ``layer0``, ``layer1``, ..., and one logit per class.

    Each 3 × 3 convolution is unpadded, and followed by 2 × 2 max pooling and ReLU. Grey images may leave out the
    channel axis.
    """

    channels: tuple[int, ...] = (8, 16)
    hidden: tuple[int, ...] = (32,)
    classes: int = 2

    @nn.compact
    def __call__(self, x: Float[Array, "rows height width ..."]) -> Float[Array, "rows classes"]:
        smallest = 2 ** len(self.channels) * _WINDOW - (_WINDOW - 1)
        if x.ndim not in (3, 4) or min(x.shape[1:3]) < smallest:
            raise InputError(
                f"This CNN needs images [rows, height, width] or [rows, height, width, channels] of at least "
                f"{smallest} × {smallest} pixels, not an array of shape {list(x.shape)}."
            )
        x = x.reshape(*x.shape[:3], -1)
        for index, channels in enumerate(self.channels):
            x = nn.relu(_pool(_Convolution(channels, name=f"conv{index}")(x)))
        x = x.reshape(x.shape[0], -1)
        for index, width in enumerate(self.hidden):
            x = nn.relu(nn.Dense(width, name=f"layer{index}")(x))
        return nn.Dense(self.classes, name=f"layer{len(self.hidden)}")(x)


class _Convolution(nn.Module):
    """``nn.Conv`` as a product of patches and kernel.

    ``vmap`` over kernels turns a real convolution into a grouped one, which XLA runs slowly on CPUs.
    """

    channels: int

    @nn.compact
    def __call__(self, x: Float[Array, "rows height width inputs"]) -> Float[Array, "rows height-2 width-2 outputs"]:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (_WINDOW, _WINDOW, x.shape[-1], self.channels))
        bias = self.param("bias", nn.initializers.zeros, (self.channels,))
        height, width = x.shape[1] - _WINDOW + 1, x.shape[2] - _WINDOW + 1
        shifts = [x[:, i : i + height, j : j + width] for i in range(_WINDOW) for j in range(_WINDOW)]
        patches = jnp.concatenate(shifts, axis=-1).reshape(len(x) * height * width, -1)
        return (patches @ kernel.reshape(-1, self.channels) + bias).reshape(len(x), height, width, self.channels)


def _pool(x: Float[Array, "rows height width channels"]) -> Float[Array, "rows height//2 width//2 channels"]:
    rows, height, width, channels = x.shape
    even = x[:, : height - height % 2, : width - width % 2]
    return even.reshape(rows, height // 2, 2, width // 2, 2, channels).max(axis=(2, 4))
