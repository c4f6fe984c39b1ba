"""Adding a constant to an XGBoost model's margins, through its base score."""

import json
from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
from scipy.special import expit, logit


def shifted_copies(model: Any, shift: np.ndarray) -> Iterator[Any]:
    """The base score is stored on the scale of the predictions, so it passes through the objective's link."""
    stored = json.loads(bytes(model.get_booster().save_raw("json")))
    parameters, objective = stored["learner"]["learner_model_param"], stored["learner"]["objective"]["name"]
    base = np.array(parameters["base_score"].strip("[]").split(","), float)
    if objective in ("binary:logistic", "reg:logistic"):
        base = expit(logit(base) + shift)
    elif objective in ("count:poisson", "reg:gamma", "reg:tweedie"):
        base = base * np.exp(shift)
    else:
        base = base + shift
    parameters["base_score"] = f"[{','.join(f'{value:.9E}' for value in base)}]"
    copy = deepcopy(model)
    copy.get_booster().load_model(bytearray(json.dumps(stored).encode()))
    yield copy
