"""A share's proof applies only to the files that were written with it, and only if the audit passed."""

import hashlib
import json
import shutil

import lightgbm
import pytest

import jaxcpi
from jaxcpi.cli.main import main
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.share.folder import write_share
from jaxcpi.share.manifest import write_manifest
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings

SECRET = "arrears=yes"
CARD = {"secrets": [SECRET], "defense": "equalize", "proof": True, "verdict": "no-leak-found"}


@pytest.fixture(scope="module")
def trained(loans):
    dataset = load_dataset(loans, Question(secrets=(SECRET,), label="accepts"), None)
    plan = plan_of(dataset, StudySettings(seed=0, rows=600, estimator="lightgbm"))
    return train_shared(plan, plan.build(Runtime(), choose("equalize")))[0], dataset


@pytest.fixture(scope="module")
def written(trained, tmp_path_factory):
    write_share(folder := tmp_path_factory.mktemp("manifest") / "share", *trained, CARD, None)
    return folder


@pytest.fixture
def share(written, tmp_path):
    return shutil.copytree(written, tmp_path / "share")


def describe(share, **keys):
    path = share / "encoder.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))


def fails(share):
    codes = {main(["scan", str(share), "--fail-on-leak", *more]) for more in ([], ["--secret", SECRET])}
    assert codes in ({0}, {3})
    return codes == {3}


def test_the_manifest_has_every_files_hash_and_an_untouched_share_passes(share):
    files = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in share.iterdir()}
    del files["manifest.json"]
    assert json.loads((share / "manifest.json").read_text())["sha256"] == files and "model.txt" in files
    report = jaxcpi.scan(share)
    assert (report["proof"], report["unread"], fails(share)) == (True, [], False)
    assert "not forgery" in report["notes"][0]


def test_a_swapped_model_fails_and_its_rate_is_not_called_the_equalized_rows(share, loans):
    x = loans[["age", "income"]].assign(arrears=loans.arrears.astype("category"))
    model = lightgbm.LGBMClassifier(n_estimators=5, verbose=-1, n_jobs=1).fit(x, loans.arrears == "yes")
    model.booster_.save_model(share / "model.txt")
    report = jaxcpi.scan(share, secret=SECRET)
    assert fails(share) and not report["proof"] and "equalized rows" not in str(report)
    assert report["secrets"][0]["low"] == pytest.approx((loans.arrears == "yes").mean())


@pytest.mark.parametrize("name", ["model.txt", "encoder.json", "MODEL_CARD.md", "notes.txt"])
def test_an_edited_or_added_file_fails(share, name):
    with open(share / name, "a") as file:
        file.write("\n")
    report = jaxcpi.scan(share)
    assert fails(share) and not report["proof"] and report["unread"][0].startswith(name)


@pytest.mark.parametrize("name", ["manifest.json", "model.onnx"])
def test_a_missing_file_fails(share, name):
    (share / name).unlink()
    assert fails(share) and "missing" in jaxcpi.scan(share)["unread"][0]


@pytest.mark.parametrize("text", ["", "[]", '{"format": 1}', '{"format": 1, "sha256": 3}', '{"format": 9}'])
def test_a_damaged_manifest_gets_a_message(share, text):
    (share / "manifest.json").write_text(text)
    with pytest.raises(jaxcpi.InputError, match=r"manifest\.json"):
        jaxcpi.scan(share)


def test_a_failed_audit_gives_no_proof(trained, tmp_path):
    write_share(tmp_path, *trained, CARD | {"verdict": "leaks"}, None)
    assert json.loads((tmp_path / "encoder.json").read_text())["proof"] is False
    assert fails(tmp_path) and not jaxcpi.scan(tmp_path)["proof"]


def test_a_share_from_before_manifests_keeps_its_proof_with_a_note(share):
    stored = json.loads((share / "encoder.json").read_text())
    del stored["manifest"]
    (share / "encoder.json").write_text(json.dumps(stored))
    (share / "manifest.json").unlink()
    report = jaxcpi.scan(share)
    assert report["proof"] and not fails(share) and "before jaxcpi added manifests" in report["notes"][0]


def test_a_model_that_holds_rows_fails_even_under_a_proof(share):
    describe(share, holds_rows=True)
    write_manifest(share)
    assert fails(share) and "stores real training rows" in " ".join(str(jaxcpi.scan(share)).split())


def test_the_labels_rate_is_not_read_from_calibrated_scores(share):
    assert jaxcpi.scan(share, secret="accepts=yes")["secrets"][0]["certainty"] == "exact"
    describe(share, prior=0.05)
    write_manifest(share)
    report = jaxcpi.scan(share, secret="accepts=yes")
    assert report["proof"] and report["secrets"][0]["certainty"] is None and "calibrated" in str(report)
