"""How one model is trained, and where a defense may step in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from jaxcpi.errors import InputError
from jaxcpi.models.mlp import MLP


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Cross-entropy with Adam. The defaults are those of the D-S²HARE paper, section 5.1."""

    model: Any = field(default_factory=MLP)
    """A Flax module. It is None where only rows are drawn, for a model that is fitted on the host."""
    rows: int = 10_000
    epochs: int = 10
    batch_size: int = 32
    learning_rate: float = 1e-3
    l2: float = 0.0
    """Adds ``l2 / 2`` times the squared norm of all parameters to the mean loss."""
    start: int | None = None
    """The seed of an initialization that all models share. By default, each has its own."""
    optimizer: Any = None
    """An Optax optimizer, in place of Adam at ``learning_rate``."""

    def __post_init__(self) -> None:
        for name in ("rows", "epochs", "batch_size", "learning_rate"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be above 0, not {getattr(self, name)}")
        if self.l2 < 0:
            raise InputError(f"l2 must not be negative, not {self.l2}")


class Defense(NamedTuple):
    """Up to five pure functions, each written for one model. ``Defense()`` is no defense.

    Wrap each in ``jax.tree_util.Partial``. Its arrays and numbers then enter compiled programs as arguments, so one
    program serves every strength.
    """

    rows: Callable[..., Any] | None = None
    """``(key, draw, data) -> draw``: change which rows are used, or their labels. The draw is sorted by cell."""
    inputs: Callable[..., Any] | None = None
    """``(key, draw, data) -> x``: the inputs to train on, in place of ``data.x[draw.index]``."""
    update: Callable[..., Any] | None = None
    """``(key, gradient) -> gradients``: change the update rule. ``gradient(clip=None)`` gives the batch's mean
    gradient, with each row's gradient first clipped to the norm ``clip``."""
    harden: Callable[..., Any] | None = None
    """``(key, params, draw, rates, data) -> (params, info)``: change the trained weights."""
    answers: Callable[..., Any] | None = None
    """``(key, probabilities) -> probabilities``: change what queries return."""
    source_rows: "Count | None" = None
    """How many rows ``rows`` picks from, where that is not the recipe's number."""

    @property
    def changes_training(self) -> bool:
        return any(hook is not None for hook in (self.rows, self.inputs, self.update))


@jax.tree_util.register_static
class Count(int):
    """An integer that fixes a shape, and so stays a constant inside compiled programs."""


NO_DEFENSE = Defense()
