"""The peer's half of ``beside_sacroml``. It runs in an environment that has SACRO-ML, and needs no jaxcpi.

PYTHON scripts/partner/sacroml_lira.py FOLDER forest|network MODELS
"""

import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from sacroml.attacks.likelihood_attack import LIRAAttack
from sacroml.attacks.target import Target
from sklearn.ensemble import RandomForestClassifier
from sklearn.neural_network import MLPClassifier


def main(folder: Path, kind: str, models: int) -> None:
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    given = np.load(folder / "rows.npz")
    # In single precision, a probability of 1 gives the peer an infinite logit.
    x, y, member, epochs = given["x"].astype(float), given["y"], given["member"], int(given["epochs"])
    model = RandomForestClassifier()
    if kind == "network":
        model = MLPClassifier((64,), alpha=0, batch_size=32, max_iter=epochs, n_iter_no_change=epochs)
    model.set_params(random_state=2**20).fit(x[member], y[member])
    target = Target(model=model, X_train=x[member], y_train=y[member], X_test=x[~member], y_test=y[~member])
    areas, seconds = [], []
    # The second attack finds the first one's shadows in the folder.
    for mode in ("offline", "online-carlini"):
        began = time.process_time()
        attack = LIRAAttack(str(folder / "out"), write_report=False, n_shadow_models=models, mode=mode)
        attack.attack(target)
        areas.append(attack.attack_metrics[0]["AUC"])
        seconds.append(time.process_time() - began)
    np.savez(folder / "peer.npz", answers=model.predict_proba(x), areas=areas, seconds=seconds[0])


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
