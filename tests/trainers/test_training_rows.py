"""No row of the table leaves in a share unnoticed, and a pickle needs none of the owner's files."""

import json
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxcpi
from jaxcpi.formats.objects.training_rows import RowFinder, without_rows
from jaxcpi.jobs.fingerprint import fingerprint
from jaxcpi.trainers.code_file import code_file
from tests.replacing import card_answers, customers, replaced

X, SCORE, DRAW = customers()
X = X.assign(income=X.income + np.random.default_rng(1).random(len(X)) / 10)
TABLE = X.assign(y=DRAW(SCORE))
FINDER = RowFinder(X.to_numpy(float), np.arange(1500), TABLE.y[:1500].to_numpy())
OWN, SOME = X[:1500], X[:1500].sample(60, random_state=0)


def incomes_in(data):
    """How many of the table's incomes the bytes hold, as float64 or float32."""
    return sum(np.float64(each).tobytes() in data or np.float32(each).tobytes() in data for each in X.income[:500])


class Keeper:
    def __init__(self, kept, needed=False):
        self.kept, self.needed = kept, needed

    def predict(self, x):
        return np.full(
            len(x), len(pickle.dumps(self.kept).strip(b"\0")) + pickle.dumps(self.kept).count(0) if self.needed else 0.0
        )


@pytest.mark.parametrize(
    "kept",
    [
        OWN,
        SOME,
        SOME.to_numpy(np.float32),
        SOME[["income", "age"]].to_numpy().T,
        SOME.to_numpy(float).ravel(),
        ((SOME - OWN.mean()) / OWN.std(ddof=0)).to_numpy(),
        np.log(OWN.to_numpy() + 100),
        OWN.income.to_numpy(),
        SOME.to_dict("records"),
        SOME.to_numpy().tolist(),
        dict.fromkeys(map(tuple, SOME.to_numpy()), 1),
        SOME.to_csv(index=False),
        b"head" + SOME.to_numpy(float).tobytes(),
        X[1500:1600].assign(name="someone"),
    ],
    ids=lambda kept: type(kept).__name__,
)
def test_rows_in_any_container_are_removed_or_else_reported(kept):
    spare = without_rows(Keeper({"deep": [kept]}), FINDER, lambda model: model.predict(X))
    assert spare.removed and not spare.remaining and not incomes_in(pickle.dumps(spare.fitted))
    assert without_rows(Keeper(kept, needed=True), FINDER, lambda model: model.predict(X)).remaining


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        RandomForestClassifier(5),
        HistGradientBoostingClassifier(max_iter=5),
        MLPClassifier(max_iter=3),
        LogisticRegression(),
    ],
)
def test_a_model_without_rows_is_not_accused(estimator):
    found = without_rows(estimator.fit(OWN, TABLE.y[:1500]), FINDER, lambda model: model.predict_proba(X))
    assert not found.removed and not found.remaining


@pytest.mark.parametrize("first", [[], [StandardScaler()], [PCA(2)]])
def test_the_rows_that_smote_keeps_are_removed(tmp_path, first):
    smote, pipeline = pytest.importorskip("imblearn.over_sampling").SMOTE, pytest.importorskip("imblearn.pipeline")
    result = replaced(
        TABLE, tmp_path, estimator=pipeline.make_pipeline(*first, smote(random_state=0), LogisticRegression())
    )
    assert len(result.release.estimator[-1][-2].nn_k_._fit_X) == 0
    assert result.share.runnable and not result.share.holds_rows and not incomes_in(result.contents)


@pytest.mark.parametrize(
    "estimator", [KNeighborsClassifier(), make_pipeline(StandardScaler(), PCA(2), KNeighborsClassifier())]
)
def test_rows_that_prediction_needs_are_announced_everywhere(tmp_path, estimator):
    result = replaced(TABLE, tmp_path, estimator=estimator)
    assert result.share.holds_rows and "stores training rows" in result.share.notes[0]
    assert "holds rows of its owner's table" in (result.folder / "MODEL_CARD.md").read_text()
    assert json.loads((result.folder / "encoder.json").read_text())["holds_rows"] is True
    assert jaxcpi.scan(result.folder)["leaks"]


GLM = """
import numpy as np, statsmodels.api as sm, statsmodels.formula.api as smf
import scorecard_terms

class Card:
    def __init__(self, fit):
        self.fit_ = fit

    def predict_proba(self, rows):
        return np.asarray(self.fit_.predict(scorecard_terms.prepared(rows)))

def train(rows, seed):
    formula = "y ~ age + thousands + C(owner)"
    return Card(smf.glm(formula, scorecard_terms.prepared(rows), family=sm.families.Binomial()).fit())
"""
TERMS = "UNUSED = 'a confidential remark'\ndef prepared(rows):\n    return rows.assign(thousands=rows.income * 1000)\n"


def test_a_glm_is_handed_over_without_its_rows_and_loads_without_its_source(tmp_path):
    pytest.importorskip("statsmodels")
    (code := tmp_path / "code").mkdir()
    (code / "scorecard.py").write_text(GLM)
    (code / "scorecard_terms.py").write_text(TERMS)
    result = replaced(TABLE, tmp_path, train=f"{code}/scorecard.py:train")
    assert not result.share.holds_rows and "They were removed" in result.share.notes[0]
    assert not incomes_in(result.contents) and (result.folder / "model.joblib").stat().st_size < 30_000
    assert b"confidential" not in result.contents and str(code).encode() not in result.contents
    TABLE[:5].to_csv(tmp_path / "rows.csv")
    buyer = (
        "import joblib, pandas; print(joblib.load('share/model.joblib').predict_proba(pandas.read_csv('rows.csv'))[0])"
    )
    printed = subprocess.run(
        [sys.executable, "-c", buyer], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert float(printed) == pytest.approx(result.release.answers(X[:1])[0, 1], abs=1e-6)


def test_rows_in_a_global_variable_of_the_models_code_are_announced(tmp_path):
    SOME.to_csv(tmp_path / "examples.csv", index=False)
    (tmp_path / "with_examples.py").write_text(
        f"import pandas as pd\nEXAMPLES = pd.read_csv({str(tmp_path / 'examples.csv')!r})\n"
        "class Rule:\n    def predict_proba(self, rows):\n"
        "        return 1.0 * (rows.income > EXAMPLES.income.median())\n"
        "def train(rows, seed):\n    return Rule()\n"
    )
    result = replaced(TABLE, tmp_path, train=f"{tmp_path}/with_examples.py:train")
    assert result.share.holds_rows and "EXAMPLES" in result.share.notes[0]
    np.testing.assert_array_equal(card_answers(result.folder, TABLE)[0][:, 0], X.income > SOME.income.median())


def test_a_model_whose_pickle_answers_otherwise_is_refused_before_the_long_work(tmp_path):
    class Forgetful:
        slope = 0.0

        def __getstate__(self):
            return {}

        def predict_proba(self, rows):
            return 0.1 + self.slope * rows.age.to_numpy()

    def train(rows, seed):
        (model := Forgetful()).slope = 0.01
        return model

    with pytest.raises(jaxcpi.InputError, match="answers otherwise than the model in memory"):
        replaced(TABLE, tmp_path, train=train)
    assert not (tmp_path / "share").exists()


@pytest.mark.parametrize(
    "where", ["import far_steps.last\ndef train(rows, seed):", "def train(rows, seed):\n    import far_steps.last"]
)
def test_a_change_in_an_imported_module_changes_the_job_and_the_code_that_runs(tmp_path, where, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "far_steps").mkdir()
    (tmp_path / "far_steps/__init__.py").write_text("")
    (tmp_path / "far_steps/last.py").write_text("from .constants import DEPTH\n")
    (tmp_path / "importing.py").write_text(f"{where}\n    return far_steps.last.DEPTH\n")
    found = []
    for depth in (3, 4, 3):
        (tmp_path / "far_steps/constants.py").write_text(f"DEPTH = {depth}\n")
        code = code_file(f"{tmp_path}/importing.py:train")
        assert code(pd.DataFrame(), 0) == depth
        found.append((fingerprint(code), fingerprint(code.function)))
    assert found[0] == found[2] and all(one != other for one, other in zip(found[0], found[1], strict=True))
    for name in [name for name in sys.modules if name.startswith(("far_steps", "importing"))]:
        del sys.modules[name]


def test_a_pickle_of_an_estimator_still_loads_with_joblib(tmp_path):
    result = replaced(
        TABLE, tmp_path, estimator=make_pipeline(PCA(2, whiten=True), KNeighborsClassifier(metric="chebyshev"))
    )
    loaded = joblib.load(result.folder / "model.joblib")
    np.testing.assert_allclose(loaded.predict_proba(TABLE), result.release.estimator.predict_proba(TABLE))
