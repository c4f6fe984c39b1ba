"""The loss test of Suri and Evans (2022): a model does better on the mix of rows that it was trained on."""

from jaxtyping import Array, Float, Key

from jaxcpi.attacks.attack import Attack, Cuts, Rates, Seen, Weights
from jaxcpi.attacks.queries import Queries, side_means


def accuracies(seen: Seen, queries: Queries) -> Float[Array, "2"]:
    """Accuracy outside the group, and inside. That at any rate is a mix of the two."""
    return side_means((seen.answers[0].argmax(axis=-1) == queries.y).astype(float), queries)


def fit(key: Key[Array, ""], views: Array, rates: Rates, cuts: Cuts = None, weights: Weights = None) -> tuple[()]:
    """The test learns nothing from shadows."""
    return ()


def score(state: tuple[()], views: Float[Array, "models 2"]) -> Float[Array, " models"]:
    """Accuracy at a high rate less that at a low one, up to a positive factor."""
    return views[:, 1] - views[:, 0]


ATTACK = Attack(accuracies, fit, score)
