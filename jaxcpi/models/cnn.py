"""A small convolutional network that stays fast when a whole fleet of it is trained under ``vmap``."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcpi.errors import InputError

_WINDOW = 3
_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))


class CNN(nn.Module):
    """Convolutions ``conv0``, ``conv1``, ..., then dense layers ``layer0``, ``layer1``, ..., and one logit per class.

    Each 3 × 3 convolution is unpadded, and followed by 2 × 2 max pooling and ReLU. Gray images may leave out the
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
            x = nn.relu(_PooledConvolution(channels, name=f"conv{index}")(x))
        x = x.reshape(x.shape[0], -1)
        for index, width in enumerate(self.hidden):
            x = nn.relu(nn.Dense(width, name=f"layer{index}")(x))
        return nn.Dense(self.classes, name=f"layer{len(self.hidden)}")(x)


class _PooledConvolution(nn.Module):
    """``nn.Conv`` as one matrix product, then ``nn.max_pool``.

    ``vmap`` over kernels turns a real convolution into a grouped one, which XLA runs slowly on CPUs. The four outputs
    of a pooling window read one 4 × 4 patch, so 16 values are copied for them and not 36. With the rows on the last
    axis, each copy and each maximum works on whole vectors. XLA cancels the transposes between layers.
    """

    channels: int

    @nn.compact
    def __call__(self, x: Float[Array, "rows height width inputs"]) -> Float[Array, "rows down across outputs"]:
        rows, height, width, inputs = x.shape
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (_WINDOW, _WINDOW, inputs, self.channels))
        bias = self.param("bias", nn.initializers.zeros, (self.channels,))
        down, across = height // 2 - 1, width // 2 - 1

        blocks = x.transpose(1, 2, 3, 0)[: 2 * down + 2, : 2 * across + 2]
        blocks = blocks.reshape(down + 1, 2, across + 1, 2, inputs, rows).transpose(1, 3, 4, 0, 2, 5)
        patches = jnp.stack([blocks[:, :, :, i : i + down, j : j + across] for i, j in _CORNERS])
        shifted = jnp.stack([jnp.pad(kernel, ((i, 1 - i), (j, 1 - j), (0, 0), (0, 0))) for i, j in _CORNERS])
        shifted = shifted.reshape(4, 2, 2, 2, 2, inputs, self.channels).transpose(0, 6, 1, 3, 2, 4, 5)
        # Without the barrier XLA folds the transposes into the product, which then runs slower.
        shifted, patches = jax.lax.optimization_barrier(
            (shifted.reshape(4 * self.channels, 16 * inputs), patches.reshape(16 * inputs, -1))
        )
        corners = (shifted @ patches).reshape(4, self.channels, -1)
        # This array takes most of a step's memory. Recording it lets a fleet include it when choosing a chunk size.
        self.sow("intermediates", "corners", corners)
        pooled = _largest(corners) + bias[:, None]
        return pooled.reshape(self.channels, down, across, rows).transpose(3, 1, 2, 0)


@jax.custom_jvp
def _largest(corners: Float[Array, "4 channels places"]) -> Float[Array, "channels places"]:
    return jnp.maximum(jnp.maximum(corners[0], corners[1]), jnp.maximum(corners[2], corners[3]))


@_largest.defjvp
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """If several values tie for the maximum, only the first gets the gradient, as in ``nn.max_pool``."""
    (corners,), (change,) = primals, tangents
    largest, winner = _largest(corners), jnp.float32(3)
    for corner in (2, 1, 0):
        winner = jnp.where(corners[corner] == largest, corner, winner)
    return largest, jnp.where(winner == jnp.arange(4.0)[:, None, None], change, 0).sum(axis=0)
