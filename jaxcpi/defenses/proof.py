"""What a defense with a proof declares, as ``PROOF`` in its module."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxcpi.data.dataset import Dataset


@dataclass(frozen=True, kw_only=True)
class Proof:
    select: Callable[[np.random.Generator, Dataset, np.ndarray, int], np.ndarray]
    """``(generator, dataset, rows, size)``: the shared model's training rows, chosen among ``rows`` as for a table of
    ``size`` rows. They must have the same distribution as the rows that the defense's ``rows`` hook gives the audited
    models. The contract test checks that."""
    guarantee: str
    """One sentence for the model card."""
    check: Callable[[Dataset], None] = lambda dataset: None
    """Raises ``InputError`` for a table that does not meet the proof's preconditions."""
    assumptions: Callable[[Dataset], list[str]] = lambda dataset: []
    """Sentences on what the proof also assumes for this data set, as for a mean. They hold no secret figure."""
