"""What an attack is, and what it gets to see."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
from jaxtyping import Array, Float

from jaxcpi.attacks.queries import Queries
from jaxcpi.models.mlp import Params


class Seen(NamedTuple):
    """One model, as the attacker has it. With queries alone, ``model`` and ``params`` are None."""

    answers: Float[Array, "variants queries classes"]
    model: nn.Module | None = None
    params: Params | None = None


View = Callable[[Seen, Queries], Any]


class Attack(NamedTuple):
    """Three pure functions. ``fit`` and ``score`` take the views of many models, stacked on a leading axis."""

    view: View
    fit: Callable[..., Any]
    """``(key, views, rates, cuts=None, weights=None) -> state``. ``cuts`` is a tuple of the thresholds between the
    classes, by default the mean rate. ``weights`` are the shadows' weights in the loss, and sum to 1."""
    score: Callable[[Any, Any], Float[Array, " models"]]
    """``(state, views) -> scores``, higher for a higher rate."""


Cuts = tuple[float, ...] | None
Weights = Float[Array, " models"] | None
Rates = Float[Array, " models"]
