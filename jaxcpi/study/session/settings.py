"""How a study is run: what is trained, how many of it, and how it is judged."""

import math
import secrets
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from jaxcpi.attacks.registry import ACCESS
from jaxcpi.errors import InputError, whole_number
from jaxcpi.formats.description import MOST_MODELS
from jaxcpi.trainers.registry import Training
from jaxcpi.trainers.sizes import SizePreset, Sizes

_LIMITS = {
    "rows": (10, 10_000_000),
    "epochs": (1, 10_000),
    "batch_size": (1, 10_000_000),
    "shadows": (16, MOST_MODELS),
    "selection": (16, MOST_MODELS),
    "victims": (16, MOST_MODELS),
    "known_rows": (2, 100_000),
    "poison": (2, 100_000),
    "seed": (0, 2**32 - 1),
}
_WIDEST_LAYER = 16_384


def fresh_seed() -> int:
    return secrets.randbits(32)


@dataclass(frozen=True, kw_only=True)
class StudySettings:
    """None stands for the trainer's default. ``jaxcpi.api.options.Options`` describes each setting."""

    seed: int = field(default_factory=fresh_seed)
    access: str = "weights"
    quick: bool = False
    tolerance: float = 0.6
    rows: int | str | None = None
    epochs: int | None = None
    hidden: tuple[int, ...] | None = None
    batch_size: int = 32
    learning_rate: float = 1e-3
    shadows: int | None = None
    selection: int | None = None
    victims: int | None = None
    model: Any = None
    estimator: Any = None
    train: Any = None
    optimizer: Any = None
    start: Any = None
    known_seed: bool | None = None
    all_attacks: bool = False
    allow_different: bool = False
    across: str | None = None
    known_rows: int | None = None
    poison: int | None = None

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            if (value := getattr(self, name)) is not None and (name, value) != ("rows", "all"):
                object.__setattr__(self, name, whole_number(name, value, least, most))
        if self.hidden is not None:
            object.__setattr__(self, "hidden", tuple(whole_number("hidden", w, 1, _WIDEST_LAYER) for w in self.hidden))
        object.__setattr__(self, "known_seed", True if self.known_seed else None)
        if self.access not in ACCESS:
            raise InputError(f"--access must be weights or queries, not {self.access!r}.")
        if not (isinstance(self.tolerance, Real) and 0.5 < float(self.tolerance) < 1):
            raise InputError(f"--tolerance is an AUC above 0.5 and below 1, such as 0.6, not {self.tolerance!r}.")
        if not (isinstance(self.learning_rate, Real) and 0 < float(self.learning_rate) < math.inf):
            raise InputError(f"--learning-rate must be above 0, not {self.learning_rate!r}.")
        if sum(choice is not None for choice in (self.model, self.estimator, self.train, self.hidden)) > 1:
            raise InputError("Give only one of a model, an estimator, --train and --hidden.")
        if self.start is not None and self.model is None:
            raise InputError("start= has the first weights of your own network, so it needs model=.")
        if self.optimizer is not None and not all(hasattr(self.optimizer, name) for name in ("init", "update")):
            raise InputError(
                f"optimizer= takes an Optax optimizer, such as optax.adamw(1e-3), not {self.optimizer!r:.60}."
            )

    @property
    def training(self) -> Training:
        return Training(
            model=self.model,
            estimator=self.estimator,
            hidden=self.hidden,
            train=self.train,
            start=self.start,
            known_seed=bool(self.known_seed),
        )

    def sizes(self, preset: SizePreset, table_rows: int) -> Sizes:
        usual = preset.quick if self.quick else preset.usual
        rows = table_rows if self.rows == "all" else int(self.rows or 0)
        return usual._replace(rows=rows or min(usual.rows, table_rows * 7 // 8), epochs=self.epochs or usual.epochs)
