"""Every attack that an audit runs. This module imports none of them, so reading it needs no JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxcpi.attacks.attack import Attack

ACCESS = ("weights", "queries")


class Entry(NamedTuple):
    where: str
    """A module of this package, and the attack's name there if that is not ``ATTACK``."""
    access: str
    summary: str
    stand_in: bool = False
    """Whether it only makes up for the weights, and so is left out where the attacker has them."""


ATTACKS = {
    "probes": Entry("probes", "weights", "Ridge regression on figures that ignore the order of neurons"),
    "likelihood": Entry("likelihood", "weights", "A Gaussian model of the whitened probes"),
    "sorted-weights": Entry("sorted_weights", "weights", "A neural network on sorted weights"),
    "responsive": Entry("responsive:ON_WEIGHTS", "weights", "That network, refitted for each model on similar shadows"),
    "deepsets": Entry("deepsets", "weights", "A network that reads each layer as a set of neurons"),
    "toggle": Entry("toggle", "queries", "Ridge regression on answers, with the secret switched on and off"),
    "answers": Entry("answers", "queries", "A neural network on the concatenated answers"),
    "responsive-answers": Entry("responsive:ON_ANSWERS", "queries", "That network, refitted for each model"),
    "kl": Entry("kl", "queries", "KL divergence from the answers of low-rate and high-rate shadows"),
    "labels-only": Entry("labels_only", "queries", "Ridge regression on predicted classes alone"),
    "threshold-test": Entry("threshold_test", "queries", "Accuracy on one test set, against a threshold"),
    "loss-test": Entry("loss_test", "queries", "Whether accuracy is better at a high rate or a low one"),
    "copy": Entry("copying", "queries", "Copy the model from its answers, then read the copy's weights", True),
}

COMBINATION = "combination"
USUALLY_STRONGEST = ("probes", "likelihood", "toggle", "copy")
"""What the combination falls back on where the selection models say little."""


def attacks_for(access: str) -> tuple[str, ...]:
    """Whoever has the weights can run queries too."""
    if access == "weights":
        return tuple(name for name, entry in ATTACKS.items() if not entry.stand_in)
    return tuple(name for name, entry in ATTACKS.items() if entry.access == "queries")


def load_attack(name: str) -> "Attack":
    module, _, attribute = ATTACKS[name].where.partition(":")
    return getattr(import_module(f"jaxcpi.attacks.{module}"), attribute or "ATTACK")  # type: ignore[no-any-return]
