import flax.linen as nn
import jax
import numpy as np
import pytest

from jaxcpi.errors import InputError
from jaxcpi.models.cnn import CNN


class Textbook(nn.Module):
    @nn.compact
    def __call__(self, x):
        for index, channels in enumerate((3, 4)):
            x = nn.relu(nn.Conv(channels, (3, 3), padding="VALID", name=f"conv{index}")(x))
            x = nn.max_pool(x, (2, 2), (2, 2))
        return nn.Dense(2, name="layer1")(nn.relu(nn.Dense(5, name="layer0")(x.reshape(len(x), -1))))


def test_a_fleet_computes_what_flax_convolutions_do_with_the_same_weights():
    x = np.random.default_rng(0).normal(size=(4, 15, 12, 2)).astype("float32")
    model = CNN(channels=(3, 4), hidden=(5,), classes=2)
    shapes = jax.eval_shape(Textbook().init, jax.random.key(0), x)
    rng = np.random.default_rng(1)
    fleet = jax.tree.map(lambda leaf: rng.normal(size=(3, *leaf.shape)).astype("float32"), shapes)
    ours, theirs = (jax.jit(jax.vmap(module.apply, (0, None)))(fleet, x) for module in (model, Textbook()))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-3)


def test_the_gradient_is_flaxs_even_where_a_flat_background_ties_the_pooling():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 15, 12, 2)).astype("float32")
    x[:, :8] = 0.5
    shapes = jax.eval_shape(Textbook().init, jax.random.key(0), x)
    params = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype("float32"), shapes)
    ours, theirs = (
        jax.jit(jax.grad(lambda params, module=module: module.apply(params, x)[:, 0].sum()))(params)
        for module in (CNN(channels=(3, 4), hidden=(5,)), Textbook())
    )
    assert np.abs(theirs["params"]["conv0"]["kernel"]).max() > 1
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-3), ours, theirs)


def test_the_smallest_gray_image_needs_no_channel_axis():
    logits, _ = jax.eval_shape(CNN(classes=3).init_with_output, jax.random.key(0), np.zeros((2, 10, 10), "float32"))
    assert logits.shape == (2, 3)


@pytest.mark.parametrize("shape", [(2, 784), (2, 9, 28)])
def test_flat_rows_and_tiny_images_are_refused(shape):
    with pytest.raises(InputError, match="at least 10 × 10"):
        CNN().init(jax.random.key(0), np.zeros(shape, "float32"))
