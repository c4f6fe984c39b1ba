import jax
import numpy as np
import pytest

from jaxcpi.attacks.deepsets import Adversary, DeepSets
from jaxcpi.attacks.layers import layers_of
from jaxcpi.fleet.gradients import logits_of
from jaxcpi.models.cnn import CNN

MODEL, IMAGES = CNN(channels=(3, 4), hidden=(5,)), np.random.default_rng(0).random((2, 14, 14), np.float32)


def random_like(shapes, seed):
    generator = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: generator.normal(0, 0.4, leaf.shape).astype(np.float32), shapes)


PARAMS = random_like(jax.eval_shape(MODEL.init, jax.random.key(0), IMAGES)["params"], 1)
LAYERS = jax.eval_shape(lambda: jax.tree.map(lambda leaf: leaf[None], layers_of(PARAMS)))
WEIGHTS = random_like(jax.eval_shape(DeepSets().init, jax.random.key(0), LAYERS)["params"], 2)
judge = jax.jit(Adversary(jax.tree.map(lambda _: 1.0, LAYERS), WEIGHTS).judge)
answer = jax.jit(lambda params: logits_of(MODEL, params, IMAGES))


@pytest.mark.parametrize(("name", "above"), [("conv0", "conv1"), ("conv1", "layer0"), ("layer0", "layer1")])
def test_the_order_of_channels_and_neurons_does_not_matter_but_their_wiring_does(name, above):
    units = len(PARAMS[name]["bias"])
    order, kernel = np.roll(np.arange(units), 1), PARAMS[above]["kernel"]
    miswired = PARAMS | {name: jax.tree.map(lambda leaf: leaf[..., order], PARAMS[name])}
    reordered = kernel.reshape(-1, units, kernel.shape[-1])[:, order].reshape(kernel.shape)
    same = miswired | {above: PARAMS[above] | {"kernel": reordered}}
    np.testing.assert_allclose(answer(same), answer(PARAMS), atol=1e-4)
    np.testing.assert_allclose(judge(same), judge(PARAMS), rtol=1e-4)
    assert not np.allclose(judge(miswired), judge(PARAMS), rtol=1e-3)
