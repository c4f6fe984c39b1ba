"""The paper's settings (sections 5.1 and 5.3, Appendix C), and the sizes to run them at."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.synthetic import loan_book
from jaxcpi.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Size:
    quick: bool = False
    rows: int = 10_000
    epochs: int = 5
    hidden: tuple[int, ...] = (32, 16)
    shadows: int = 500
    queries: int = 1000
    cases: int = 6
    """Targets in each split. The paper has one in each of 100."""
    informed_cases: int = 32
    informed_shadows: int = 96
    """Those that an attacker takes through the defense."""
    shared_start: bool = True
    seed: int = 0


QUICK = Size(quick=True, rows=512, epochs=8, hidden=(8,), shadows=256, queries=250, informed_shadows=64)


class Scenario(NamedTuple):
    secret: str
    between: tuple[float, float]
    thresholds: tuple[float, ...]
    logistic: bool = False

    @property
    def kernel_width(self) -> float:
        return 0.015 if self.logistic else 0.75


SCENARIOS = {
    "default": Scenario("default=yes", (0, 0.1), (0.05,)),
    "three-classes": Scenario("default=yes", (0, 0.15), (0.05, 0.1)),
    "housing": Scenario("housing=yes", (0.3, 0.7), (0.5,)),
    "logistic": Scenario("default=yes", (0, 0.1), (0.05,), logistic=True),
}


@cache
def load(scenario: Scenario, size: Size) -> Dataset:
    """Bank Marketing, or at the quick size an invented table, which needs no download."""
    data: Any
    if size.quick:
        data, label, secret = loan_book(np.random.default_rng(0), 12_000, effect=2.0), "accepts", "arrears=yes"
    else:
        data, label, secret = Path(os.environ.get("JAXCPI_DATA", ".")) / "bank-full.csv.gz", "y", scenario.secret
        if not data.is_file():
            raise InputError("Set JAXCPI_DATA to a folder that holds bank-full.csv.gz, or use --quick.")
    question = Question(secrets=(secret,), label=label, between=(scenario.between,), thresholds=scenario.thresholds)
    return load_dataset(data, question, None)
