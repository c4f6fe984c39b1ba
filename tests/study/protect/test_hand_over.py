"""A lender protects its default rate: the whole cost, the gate, the report's record, and the buyer's card."""

import hashlib
import json
import re

import lightgbm
import numpy as np
import pytest
from sklearn.metrics import log_loss, roc_auc_score

import jaxcpi
from jaxcpi.cli.main import main
from jaxcpi.data.synthetic import credit_book
from jaxcpi.share.assumptions import ASSUMPTIONS

SMALL = ["--quick", "--seed=0", "--shadows=16", "--selection=16", "--victims=24"]
FRESH = credit_book(np.random.default_rng(1), 40_000)


def inputs_of(book):
    return book.drop(columns="default").astype(dict.fromkeys(("region", "channel", "homeowner"), "category"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, book = tmp_path_factory.mktemp("lender"), credit_book(np.random.default_rng(0), 20_000)
    book.to_csv(folder / "book.csv", index=False)
    FRESH.to_csv(folder / "later.csv", index=False)
    old = lightgbm.LGBMClassifier(n_estimators=25, num_leaves=6, learning_rate=0.15, verbose=-1)
    old.fit(inputs_of(book), book["default"]).booster_.save_model(folder / "old.txt")
    assert protect(folder, "out", "--prior=7.5%") == 0
    return folder


def protect(folder, out, *more):
    asked = ["--label=default", "--secret=default=1", "--between", "3%", "8%", f"--model={folder / 'old.txt'}"]
    return main(["protect", str(folder / "book.csv"), *asked, *SMALL, f"--out={folder / out}", *more])


def answers(path):
    return lightgbm.Booster(model_file=path).predict(inputs_of(FRESH))


def test_the_report_shows_the_calibration_that_a_buyer_would_measure(folder):
    result = jaxcpi.Result.load(folder / "out")
    model, shared = result.to_dict()["model"], answers(folder / "out" / "share" / "model.txt")
    assert model["calibration"]["mean_prediction"] == pytest.approx(shared.mean(), rel=0.07)
    assert model["calibration"]["log_loss"] == pytest.approx(log_loss(FRESH["default"], shared), rel=0.1)
    old = model["unprotected"]["calibration"]
    assert old["mean_prediction"] == pytest.approx(old["observed_rate"], rel=0.1)
    first_screen = " ".join(str(result).partition("Attack AUC")[0].split())
    assert "mean probability of default=1 is" in first_screen and "decisions change" in first_screen


def test_the_cards_code_runs_and_restores_the_buyers_expected_loss(folder, monkeypatch, tmp_path):
    share = folder / "out" / "share"
    for path in share.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    FRESH.to_csv(tmp_path / "rows.csv", index=False)
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (share / "MODEL_CARD.md").read_text(), re.DOTALL):
        exec(code, names)
        names["rows"] = inputs_of(FRESH)  # As the old file took them.
    np.testing.assert_allclose(names["answers"], answers(share / "model.txt"))
    real = FRESH["default"] @ FRESH.amount
    assert names["answers"] @ FRESH.amount / real > 1.25
    for given in (names["answers"], names["probabilities"]):
        corrected = names["at_your_rate"](given, FRESH["default"].mean())
        assert corrected.reshape(len(FRESH), -1)[:, -1] @ FRESH.amount / real == pytest.approx(1, abs=0.1)


def test_the_card_has_one_guarantee_and_no_private_figure(folder):
    card = (folder / "out" / "share" / "MODEL_CARD.md").read_text()
    assert card.count("**Guarantee:**") == 1 and "inconclusive" not in card
    assert all(text in card for text in ASSUMPTIONS.values())
    score = float(re.search(r"an AUC of (0\.\d\d) ", card)[1])
    assert score == pytest.approx(roc_auc_score(FRESH["default"], answers(folder / "old.txt")), abs=0.05)
    assert set(re.findall(r"[\d.]+%", card.partition("## Inputs")[0] + card.partition("## Calibration")[2])) == {
        "3%",
        "8%",
        "7.5%",
    }


def test_the_report_is_a_record_of_its_inputs_and_outputs(folder):
    result = jaxcpi.Result.load(folder / "out")
    report, page = result.to_dict(), result.to_html()
    files = {"table: book.csv": "book.csv", "old model: old.txt": "old.txt", "share/model.txt": "out/share/model.txt"}
    for name, path in files.items():
        assert report["provenance"]["sha256"][name] == (
            digest := hashlib.sha256((folder / path).read_bytes()).hexdigest()
        )
        assert digest in page
    assert report["provenance"]["versions"]["lightgbm"] == lightgbm.__version__
    assert report["provenance"]["date"] in page and report["model"]["hyperparameters"]["num_leaves"] == 6
    assert [each["text"] for each in report["assumptions"]] == list(ASSUMPTIONS.values())
    assert "19,000 rows for the shared model" in page
    assert "--prior 0.075" in page


def test_with_a_test_table_the_cost_is_that_of_the_shared_file(folder):
    assert protect(folder, "out", "--prior=7.5%", f"--test={folder / 'later.csv'}") == 0
    model = jaxcpi.Result.load(folder / "out").to_dict()["model"]
    shared = answers(folder / "out" / "share" / "model.txt")
    assert model["utility"]["auc"] == pytest.approx(roc_auc_score(FRESH["default"], shared), abs=1e-4)
    assert model["calibration"]["log_loss"] == pytest.approx(log_loss(FRESH["default"], shared), abs=1e-5)


def test_the_training_table_is_refused_as_a_test_table(folder, capsys):
    assert protect(folder, "refused", f"--test={folder / 'book.csv'}") == 2
    assert "in the training table too" in capsys.readouterr().err


def test_a_test_table_with_a_reversed_label_is_refused(folder, capsys):
    FRESH[:3000].assign(default=1 - FRESH["default"]).to_csv(folder / "reversed.csv", index=False)
    assert protect(folder, "out", "--prior=7.5%", f"--test={folder / 'reversed.csv'}") == 2
    assert "coded the other way round" in capsys.readouterr().err


def test_above_max_cost_nothing_is_handed_over(folder, capsys):
    assert protect(folder, "gated", "--rows=400", "--max-cost=0.001") == 3
    report = json.loads((folder / "gated" / "report.json").read_text())
    assert report["model"]["cost"][0]["value"] > 0.001 and not report["passes"]
    assert not (folder / "gated" / "share").exists() and "Nothing was handed over" in capsys.readouterr().out
