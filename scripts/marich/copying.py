"""Whether copying a model, and reading the copy's weights, adds anything to an audit's other query attacks."""

from dataclasses import replace
from unittest.mock import patch

from jaxcpi.attacks.table import ATTACKS, COMBINATION
from jaxcpi.data.dataset import Dataset
from jaxcpi.study.audit import audit_control
from jaxcpi.study.dealt import dealt_of
from jaxcpi.study.settings import Settings


def attack_aucs(dataset: Dataset, settings: Settings) -> dict[str, float]:
    """AUCs of one undefended audit, which is then run once more on the same models without ``copy``."""
    dealt = dealt_of(dataset, replace(settings, victims=settings.victims or 768))

    def aucs() -> dict[str, float]:
        return {score.attack: score.auc for score in audit_control(dealt).outcome.headline.attacks}

    found = aucs()
    with patch.dict(ATTACKS):
        del ATTACKS["copy"]
        found["without copy"] = aucs()[COMBINATION]
    return found | {"gain": found[COMBINATION] - found["without copy"]}
