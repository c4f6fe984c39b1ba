import numpy as np
import skops.io
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from imblearn.under_sampling import RandomUnderSampler
from sklearn.linear_model import LogisticRegression

import jaxcpi
from tests.formats.truth import holds, numbers_of, table, wrong

FRAME, LABELS = table()
X, Y = numbers_of(FRAME), LABELS["binary"]


def test_the_rows_that_smote_keeps_are_listed_and_removed(tmp_path):
    skops.io.dump(model := make_pipeline(SMOTE(random_state=0), LogisticRegression()).fit(X, Y), tmp_path / "model")
    report = jaxcpi.scan(tmp_path / "model", secret="y=1", clean=(out := tmp_path / "out"))
    assert [each["low"] for each in report["statements"] if each["figure"] == "stored rows"] == [min(np.bincount(Y))]
    assert (report["rows"], report["unread"], wrong(report, X, Y)) == (len(X), [], [])
    assert report["secrets"][0]["certainty"] == "exact" and holds(report["secrets"][0], Y.mean())
    cleaned = skops.io.load(out, trusted=skops.io.get_untrusted_types(file=out))
    assert report["cleaned"]["compared"] and not report["cleaned"]["leaks"] and cleaned[0].nn_k_ is None
    assert model[0].nn_k_._fit_X.tobytes("A")[:64] not in out.read_bytes()
    assert (cleaned.predict_proba(X) == model.predict_proba(X)).all()


def test_what_another_sampler_keeps_is_unread_and_removed(tmp_path):
    skops.io.dump(make_pipeline(RandomUnderSampler(), LogisticRegression()).fit(X, Y), tmp_path / "model")
    report = jaxcpi.scan(tmp_path / "model", clean=tmp_path / "out")
    assert any("sample_indices" in each for each in report["unread"]) and not report["cleaned"]["leaks"]
