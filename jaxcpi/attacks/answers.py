"""The paper's static attack on queries: a network on the concatenated answers (Zhang et al. 2021)."""

from jaxtyping import Array, Float

from jaxcpi.attacks import network
from jaxcpi.attacks.attack import Attack, Seen
from jaxcpi.attacks.queries import Queries


def answers(seen: Seen, queries: Queries) -> Float[Array, "queries classes-1"]:
    """The probabilities, without the first class's, which the others imply."""
    return seen.answers[0, :, 1:]


ATTACK = Attack(answers, network.fit, network.score)
