"""Reports, checkpoints and pickles as the first release stored them. The files must never be written anew."""

import json
import shutil
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import jaxcpi
from jaxcpi.data.synthetic import loan_book
from jaxcpi.fleet.mesh import join
from jaxcpi.fleet.train import make_members
from jaxcpi.jobs import objects
from jaxcpi.jobs.checkpoints import Checkpoints
from jaxcpi.storage.address import locate

FORMAT_1 = Path(__file__).parent / "format1"


def test_a_stored_report_opens_as_text_and_as_a_page():
    result = jaxcpi.Result.load(FORMAT_1)
    assert result.to_dict() == json.loads((FORMAT_1 / "report.json").read_text())
    assert str(result).startswith("No leak found") and "Where it leaks" in result.to_html()


@pytest.mark.parametrize(("change", "message"), [({"format": 2}, "newer jaxcpi"), ({"secrets": None}, "damaged")])
def test_a_report_from_the_future_or_a_damaged_one_gets_a_message(tmp_path, change, message):
    (tmp_path / "report.json").write_text(json.dumps(jaxcpi.Result.load(FORMAT_1).to_dict() | change))
    with pytest.raises(jaxcpi.InputError, match=message):
        jaxcpi.Result.load(tmp_path)


def test_a_stored_checkpoint_gives_its_models_back(tmp_path):
    store = Checkpoints(shutil.copytree(FORMAT_1 / "checkpoints", tmp_path / "copy"), {"seed": 1}, lambda *_: None)
    found = join(store("fleet", make_members(np.zeros(3)), lambda members: pytest.fail("a model was made again")))
    np.testing.assert_array_equal(found["kernel"], np.arange(6).reshape(3, 2))


@pytest.mark.parametrize("moved", [False, True])
def test_an_unfinished_job_carries_on_with_the_columns_that_it_began_with(tmp_path, request, moved):
    """Today's reader would leave out its surnames, and take its German dates for dates."""
    out = request.getfixturevalue("bucket") if moved else tmp_path
    private = FORMAT_1 / "unfinished" / "private"
    for name in objects.listing(private):
        objects.write(locate(out) / ".jaxcpi" / name, [(private / name).read_bytes()])
    options = {"label": "y", "secret": "g=1", "rows": 64, "epochs": 1, "hidden": (), "out": out}
    for found in (100, 200):
        told = []
        progress = lambda text, *_: told.append(text)  # noqa: B023, E731
        jaxcpi.shadows(FORMAT_1 / "unfinished" / "table.csv", count=200, progress=progress, **options)
        assert f"Found {found} of 200" in str(told) and "point to people" in str(told)
        biases = jaxcpi.load_fleet(out).params()["layer0"]["bias"]
        assert biases[[0, 99], 1].tolist() == [0.0019828947260975838, -0.002001337707042694]


@pytest.mark.parametrize(
    ("job", "kind", "said"),
    [
        ("audit", {"hidden": (), "epochs": 2}, ["Its models are used", "Found 32 of 32", "Found 16 of 16"]),
        ("estimator", {"estimator": "decision-tree"}, ["fitted anew"]),
    ],
)
def test_an_unfinished_audit_finishes_and_says_what_it_reused(tmp_path, job, kind, said):
    shutil.copytree(FORMAT_1 / "unfinished" / job, tmp_path / ".jaxcpi")
    frame, told = loan_book(np.random.default_rng(0), 1200)[["age", "income", "arrears", "accepts"]], []
    sizes = {"rows": 64, "shadows": 32, "selection": 16, "victims": 32, "out": tmp_path}
    options = {"label": "accepts", "secret": "arrears=yes", "progress": lambda text, *_: told.append(text)}
    result = jaxcpi.audit(frame, **options, **sizes, **kind)
    assert result.to_dict()["leak"]["victims"] == 32 and [text for text in said if text not in str(told)] == []


@pytest.mark.skipif(hasattr(LogisticRegression(), "multi_class"), reason="a later scikit-learn made the pickle")
@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_pickled_pipeline_loads_and_answers_as_it_did():
    answers = joblib.load(FORMAT_1 / "pipeline.joblib").predict_proba(loan_book(np.random.default_rng(0), 400)[:3])
    np.testing.assert_allclose(answers[:, 1], [0.0730858, 0.0241709, 0.1574921], atol=1e-6)
