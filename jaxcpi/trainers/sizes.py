"""The default sizes of an audit. Each trainer names the preset that suits the cost of its models."""

from typing import NamedTuple


class Sizes(NamedTuple):
    rows: int
    epochs: int
    models: int
    """On each pool, where the user gives no count."""
    format_1_models: tuple[int, int, int] | None = None
    """Shadows, selection models and victims of a job that began in checkpoint format 1, if its models can be reused."""


class SizePreset(NamedTuple):
    usual: Sizes
    quick: Sizes
    cheap: bool = False
    """Whether models cost so little that an audit can afford fifteen fleets, and needs no early stage."""


# Estimators and CNNs cost ten to a hundred times as much as an MLP.
TABLE_NETWORK = SizePreset(Sizes(10_000, 10, 320, (1280, 384, 1024)), Sizes(2_000, 10, 256, (384, 128, 512)), True)
IMAGE_NETWORK = SizePreset(Sizes(4_000, 5, 256, (512, 192, 768)), Sizes(1_000, 3, 64, (96, 48, 128)))
ESTIMATOR = SizePreset(Sizes(10_000, 1, 256), Sizes(2_000, 1, 96))
