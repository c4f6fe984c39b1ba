"""Whether copying a model, and reading the copy's weights, adds anything to an audit's other query attacks."""

from dataclasses import replace
from unittest.mock import patch

from jaxcpi.attacks.registry import ATTACKS, COMBINATION
from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.audit.run import audit_control
from jaxcpi.study.session.settings import StudySettings


def attack_aucs(dataset: Dataset, settings: StudySettings) -> dict[str, float]:
    """AUCs of one undefended audit, which is then run once more on the same models without ``copy``."""
    plan = plan_of(dataset, replace(settings, victims=settings.victims or 768))

    def aucs() -> dict[str, float]:
        return {score.attack: score.auc for score in audit_control(plan, Runtime()).outcome.headline.attacks}

    found = aucs()
    with patch.dict(ATTACKS):
        del ATTACKS["copy"]
        found["without copy"] = aucs()[COMBINATION]
    return found | {"gain": found[COMBINATION] - found["without copy"]}
