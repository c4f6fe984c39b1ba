import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from jaxcpi.jobs.fingerprint import fingerprint

SOURCE = """
import dataclasses, flax.linen as nn, jax, jax.numpy as jnp, numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from jaxcpi.fleet.recipe import Defense

SCALE = 0.5

@jax.jit
def squash(x):
    return jnp.tanh(x) * SCALE

class Net(nn.Module):
    width: int = 4
    init: object = nn.initializers.normal(0.1)

    @nn.compact
    def __call__(self, x):
        return nn.Dense(2)(nn.relu(squash(nn.Dense(self.width, kernel_init=self.init)(x))))

@dataclasses.dataclass
class Noise:
    size: float

    def __call__(self, key, x):
        return x + self.size if "a" in {"a", "b", "c"} else x

def shift(by, key, x):
    return x + by

columns = ColumnTransformer([("c", OneHotEncoder(), ["job"]), ("n", FunctionTransformer(lambda x: x**2), ["age"])])
things = [
    Net(width=8),
    make_pipeline(columns, HistGradientBoostingClassifier(max_iter=20)),
    Defense(inputs=jax.tree_util.Partial(shift, np.arange(3000)), answers=Noise(0.25)),
]
"""


def digests(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return [fingerprint(thing) for thing in names["things"]]


def test_another_process_finds_the_same_fingerprints():
    code = SOURCE + "from jaxcpi.jobs.fingerprint import fingerprint\nprint(*map(fingerprint, things))"
    env = os.environ | {"PYTHONHASHSEED": "7"}
    theirs = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, env=env)
    assert theirs.stdout.split() == digests(SOURCE)


@pytest.mark.parametrize(
    ("old", "new", "which"),
    [
        ("width=8", "width=9", 0),
        ("nn.relu", "nn.gelu", 0),
        ("jnp.tanh", "jnp.sin", 0),
        ("SCALE = 0.5", "SCALE = 0.6", 0),
        ("normal(0.1)", "normal(0.2)", 0),
        ("max_iter=20", "max_iter=21", 1),
        ("x**2", "x**3", 1),
        ("x + by", "x - by", 2),
        ("np.arange(3000)", "np.where(np.arange(3000) == 1500, 0, np.arange(3000))", 2),
        ("Noise(0.25)", "Noise(0.3)", 2),
        ("x + self.size", "x * self.size", 2),
    ],
)
def test_a_change_shows_in_the_object_that_it_touches_and_no_other(old, new, which):
    changed = [a != b for a, b in zip(digests(SOURCE), digests(SOURCE.replace(old, new)), strict=True)]
    assert changed == [place == which for place in range(3)]


def test_an_estimators_earlier_fit_does_not_count():
    assert fingerprint(LogisticRegression().fit(np.eye(2), [0, 1])) == fingerprint(LogisticRegression()) is not None


def test_what_cannot_be_read_has_no_fingerprint():
    lock = threading.Lock()
    assert fingerprint(lambda: lock) is None
