"""``protect`` without its audit, for tests of the model that it hands over."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcpi.api.options import request_of
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect.checks import check_old_model, check_share, check_trial_share
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.trainers.registry import load_for


class Replaced(NamedTuple):
    folder: Path
    share: Any
    release: Any
    plan: Any
    reproduction: dict | None

    @property
    def notes(self):
        return " ".join(self.plan.trainer.release_info.notes)

    @property
    def contents(self):
        return b"".join(path.read_bytes() for path in self.folder.iterdir())


def planned(table, label="y", secret="owner=1", between=(0.4, 0.6), **options):
    request = request_of("protect", table, label, secret, {"seed": 0, "between": between, **options})
    return plan_of(load_for(request.settings.training, table, request.question, None), request.settings)


def replaced(table, folder, *question, **options):
    plan, choice = planned(table, *question, **options), choose("equalize")
    plan.require_proof(choice)
    reproduction, trial = check_old_model(plan)
    check_trial_share(plan, trial)
    release, _ = train_shared(plan, plan.build(Runtime(), choice))
    share = write_share(folder / "share", release, plan.dataset, {}, None)
    check_share(folder / "share", release, plan)
    return Replaced(folder / "share", share, release, plan, reproduction)


def customers(seed=0, rows=2000):
    """Inputs, a score that they explain, and a function that draws a label of 0 and 1 from any score."""
    generator = np.random.default_rng(seed)
    x = pd.DataFrame(
        {
            "age": generator.integers(18, 80, rows),
            "income": generator.normal(40, 10, rows).round(1),
            "owner": generator.integers(0, 2, rows),
        }
    )
    score = (x.age - 50) / 20 + (x.income - 40) / 10 + x.owner - 1.5
    return x, score, lambda score: (generator.random(rows) < expit(np.asarray(score, float))) * 1


def card_answers(folder, table):
    """What each piece of code on a share's card gives for the table."""
    table.to_csv(folder / "rows.csv", index=False)
    found, before = [], os.getcwd()
    os.chdir(folder)
    try:
        for code in re.findall(r"(?s)```python\n(.*?)\n```", (folder / "MODEL_CARD.md").read_text(encoding="utf-8")):
            exec(code, names := {})
            answers = next(names[name] for name in ("answers", "probabilities", "predictions") if name in names)
            found.append(np.reshape(answers, (len(table), -1)))
    finally:
        os.chdir(before)
        (folder / "rows.csv").unlink()
    return found
