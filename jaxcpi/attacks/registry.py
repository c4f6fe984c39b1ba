"""Every attack that an audit runs. This module imports none of them, so reading it needs no JAX."""

from collections.abc import Collection
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxcpi.attacks.attack import Attack

ACCESS = ("weights", "queries")


class AttackEntry(NamedTuple):
    where: str
    """A module of this package, and the attack's name there if that is not ``ATTACK``."""
    access: str
    summary: str
    stand_in: bool = False
    """Whether it only makes up for the model itself, and so is not needed where the attacker has that."""
    view: str | None = None
    """What it reads, if that is not what ``access`` implies: a network's ``weights``, or ``answers``. ``numbers`` are
    all that a release stores. They are ``aligned`` if they mean the same in every model, as neurons do not."""
    slow: bool = False
    """Whether it is slow to compile and, on undefended models, adds nothing to the others."""
    needs_classes: bool = False


_slow = partial(AttackEntry, slow=True)
ATTACKS = {
    "statements": AttackEntry(
        "statements", "weights", "The few stored numbers that follow the rate best", view="numbers"
    ),
    "aligned": AttackEntry("aligned", "weights", "Ridge regression on the model's raw parameters", view="aligned"),
    "probes": AttackEntry("probes", "weights", "Ridge regression on figures that ignore the order of neurons"),
    "units": AttackEntry("units", "weights", "Ridge regression on how the first layer's units treat the two groups"),
    "likelihood": _slow("likelihood", "weights", "A Gaussian model of the whitened probes"),
    "sorted-weights": _slow("sorted_weights", "weights", "A neural network on sorted weights"),
    "responsive": _slow("responsive:ON_WEIGHTS", "weights", "That network, refitted for each model on similar shadows"),
    "deepsets": _slow("deepsets", "weights", "A network that reads each layer as a set of neurons"),
    "toggle": AttackEntry("toggle", "queries", "How answers change when a row is moved into or out of the group"),
    "answers": _slow("answers", "queries", "A neural network on the concatenated answers"),
    "responsive-answers": _slow("responsive:ON_ANSWERS", "queries", "That network, refitted for each model"),
    "kl": AttackEntry(
        "kl", "queries", "KL divergence from the answers of low-rate and high-rate shadows", True, needs_classes=True
    ),
    "labels-only": _slow("labels_only", "queries", "Ridge regression on predicted classes alone", needs_classes=True),
    "threshold-test": _slow(
        "threshold_test", "queries", "Accuracy on one test set, against a threshold", needs_classes=True
    ),
    "loss-test": _slow(
        "loss_test", "queries", "Whether accuracy is better at a high rate or a low one", needs_classes=True
    ),
    "copy": AttackEntry("copying", "queries", "Copy the model from its answers, then read the copy's weights", True),
}

COMBINATION = "combination"
USUALLY_STRONGEST = ("aligned", "units", "toggle", "copy")
"""What the combination falls back on where the selection models say little."""


def attacks_for(
    access: str, views: Collection[str] = ("answers", "weights", "numbers"), slow: bool = True
) -> tuple[str, ...]:
    """The attacks that can read releases with these views. Whoever has a release can run queries too."""
    views = views if access == "weights" else ("answers",)
    return tuple(
        name
        for name, entry in ATTACKS.items()
        if (entry.view or {"weights": "weights", "queries": "answers"}[entry.access]) in views
        and (slow or not (entry.slow or (entry.stand_in and access == "weights")))
        and not (name == "copy" and "weights" in views)
    )


def load_attack(name: str) -> "Attack":
    module, _, attribute = ATTACKS[name].where.partition(":")
    return getattr(import_module(f"jaxcpi.attacks.{module}"), attribute or "ATTACK")  # type: ignore[no-any-return]
