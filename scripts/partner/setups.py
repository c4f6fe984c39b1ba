"""The tables of these measurements, and the partner's half of an audit."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcpi.api.options import question_of, settings_of
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import AuditPlan, plan_of
from jaxcpi.study.partner.attack import PartnerResult, attack_secret
from jaxcpi.study.session.defense_choice import FittedDefense, choose
from scripts.unlearning.setups import CENSUS_COLUMNS

WOMEN_IN_SALES = "sex=Female & occupation=Sales"
WHITE_MEN = "race=White & sex=Male"


def bank(rows: int | None = None, seed: int = 0) -> pd.DataFrame:
    frame = pd.read_csv(Path(os.environ["JAXCPI_DATA"]) / "bank-full.csv.gz", sep=";")
    return frame if rows is None else frame.sample(rows, random_state=seed).reset_index(drop=True)


def census() -> pd.DataFrame:
    parts = (
        pd.read_csv(Path(os.environ["JAXCPI_DATA"]) / name, names=CENSUS_COLUMNS, skipinitialspace=True, comment="|")
        for name in ("adult.data.gz", "adult.test.gz")
    )
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(income=frame["income"].str.rstrip("."))


def planned(
    table: pd.DataFrame,
    *,
    label: str,
    secret: str,
    defense: str = "none",
    strength: float | None = None,
    **options: Any,
) -> tuple[AuditPlan, FittedDefense]:
    """The arguments are those of ``jaxcpi.audit``."""
    plan = plan_of(load_dataset(table, question_of(label, secret, options), None), settings_of(options))
    return plan, plan.build(Runtime(), choose(defense, strength))


def partner_only(table: pd.DataFrame, **arguments: Any) -> PartnerResult:
    """What ``jaxcpi.audit`` reports of the partner, without the cost of the outsider's attacks."""
    plan, built = planned(table, **arguments)
    return attack_secret(plan, Runtime(), built, 0)
