import jax
import numpy as np
import pytest

from jaxcpi.attacks.lime import explain_weights, explanation_overlap
from jaxcpi.attacks.tsne import Embedding, embed_weights

KEY = jax.random.key(0)
PARAMS = {"kernel": np.ones((6, 5), np.float32), "bias": np.ones(10, np.float32)}


def reading(*places):
    return lambda fleet: np.tanh(sum(np.asarray(fleet["kernel"])[:, row, column] for row, column in places) / 4)


def test_lime_finds_planted_weights():
    planted = [(0, 1), (2, 2), (4, 0), (5, 4)]
    found = explain_weights(KEY, reading(*planted), PARAMS, samples=300)
    assert list(zip(*np.nonzero(found.importance["kernel"] > 0.05), strict=True)) == planted
    assert np.abs(found.importance["bias"]).max() < 0.02 and found.fidelity > 0.9


def test_two_attacks_overlap_as_far_as_their_weights_do():
    first, second = (reading((0, 0), (1, 1), (2, 2), (3, 3)), reading((0, 0), (1, 2), (2, 3), (3, 4)))
    assert explanation_overlap(*(explain_weights(KEY, each, PARAMS, samples=300) for each in (first, second))) == 0.25


def test_an_attack_that_reads_noise_has_no_fidelity():
    generator = np.random.default_rng(0)
    assert explain_weights(KEY, lambda fleet: generator.random(len(fleet["bias"])), PARAMS).fidelity < 0.05


def test_tsne_keeps_two_kinds_of_models_apart():
    kind = np.arange(60) % 2
    points = embed_weights(
        KEY, {"w": np.random.default_rng(0).normal(size=(60, 4, 5)) + 4 * kind[:, None, None]}
    ).points
    distances = np.linalg.norm(points[:, None] - points, axis=-1) + 1e9 * np.eye(60)
    assert (kind[distances.argmin(axis=1)] == kind).all()


@pytest.mark.parametrize(("inside", "accuracy"), [([1, 1, 0, 0], 1), ([0, 0, 1, 1], 1), ([1, 0, 1, 0], 0.5)])
def test_the_tsne_adversary_tells_the_center_from_the_rim(inside, accuracy):
    assert Embedding(np.array([[1, 0], [-1, 0], [0, 5], [0, -5]])).accuracy(np.array(inside)) == accuracy
