"""t-SNE of a fleet's weights, and the adversary that reads nothing but that picture (Stock et al., section 7)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Key
from sklearn.manifold import TSNE
from sklearn.metrics import pairwise_distances

from jaxcpi.errors import InputError
from jaxcpi.fleet.train import generator_of
from jaxcpi.models.mlp import Params

_FEWEST_MODELS, _MOST_MODELS = 4, 10_000


class Embedding(NamedTuple):
    points: Float[np.ndarray, "models 2"]

    @property
    def radius(self) -> Float[np.ndarray, " models"]:
        """The adversary's score: each model's distance from the center."""
        return np.linalg.norm(self.points - self.points.mean(axis=0), axis=1)

    def accuracy(self, inside: Bool[np.ndarray, " models"]) -> float:
        """The accuracy of calling one class the inner half of the models, and the other the outer half.

        The better of the two ways to name them counts, so chance gives a little over 0.5.
        """
        right = float(np.mean((self.radius > np.median(self.radius)) == np.asarray(inside, bool)))
        return max(right, 1 - right)


def embed_weights(key: Key[Array, ""], fleet: Params, *, perplexity: float = 30.0) -> Embedding:
    """Place each model in the plane, by the distances between its weights and the others', as they are stored."""
    weights = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(fleet)])
    if not _FEWEST_MODELS <= len(weights) <= _MOST_MODELS:
        raise InputError(f"t-SNE takes from {_FEWEST_MODELS} to {_MOST_MODELS:,} models, not {len(weights):,}.")
    if not perplexity > 0:
        raise InputError(f"The perplexity must be above 0, not {perplexity}.")
    tsne = TSNE(
        perplexity=min(perplexity, (len(weights) - 1) / 3),
        metric="precomputed",
        init="random",
        random_state=int(generator_of(key).integers(2**31)),
    )
    return Embedding(tsne.fit_transform(pairwise_distances(weights)))
