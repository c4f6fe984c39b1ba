"""Whether copying a model, and reading the copy's weights, adds anything to an audit's other query attacks."""

from sklearn.metrics import roc_auc_score

from jaxcpi.attacks.table import COMBINATION, USUALLY_STRONGEST
from jaxcpi.data.dataset import Dataset
from jaxcpi.study.attacker import fit_attacker
from jaxcpi.study.choice import choose
from jaxcpi.study.dealt import dealt_of
from jaxcpi.study.observe import observe
from jaxcpi.study.settings import Settings
from jaxcpi.verdict.selection import blend


def attack_aucs(dataset: Dataset, settings: Settings) -> dict[str, float]:
    """AUCs on the victims of one undefended audit, whose combination is also fitted once more without ``copy``."""
    dealt = dealt_of(dataset, settings)
    undefended = dealt.build(choose("none"))
    shadows, selection, victims = (observe(dealt, role, undefended) for role in ("shadows", "selection", "victims"))
    attacker = fit_attacker(dealt, 0, shadows, selection, "Fitting attacks")
    scores = attacker.score(victims.views[0])
    others = {name: values for name, values in attacker.selection.items() if name not in ("copy", COMBINATION)}
    scores["without copy"] = blend(others, selection.rates[:, 0].astype(float), USUALLY_STRONGEST)(scores)
    high = victims.rates[:, 0] > dataset.bands[0].thresholds[0]
    aucs = {name: float(roc_auc_score(high, scores[name])) for name in ("copy", "toggle", COMBINATION, "without copy")}
    return aucs | {"gain": aucs[COMBINATION] - aucs["without copy"]}
