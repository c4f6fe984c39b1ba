import json
import shutil
import subprocess
import sys
from pathlib import Path

import lightgbm
import pandas as pd
import pytest

import jaxcpi
from jaxcpi.cli.main import main
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings
from tests.formats.truth import RATE, holds, table
from tests.formats.written.write import FOLDER

X, LABELS = table()
HOSTILE = "note\x1b]0;owned\x07"
OLD_SHARE = Path(__file__).parents[1] / "format1" / "share"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    x = pd.get_dummies(X.rename(columns={"housing": "housing_yes"}), columns=["job"], dtype=int)
    x["loan"] = x.loan.cat.rename_categories({"no": HOSTILE})
    fitted = lightgbm.LGBMClassifier(n_estimators=20, verbose=-1, n_jobs=1).fit(x, LABELS["binary"])
    fitted.booster_.save_model(path := tmp_path_factory.mktemp("scan") / "model.bin")
    return path


def scan(capsys, *words):
    code, shown = main(["scan", *map(str, words)]), capsys.readouterr()
    return code, json.loads(shown.out) if "--json" in words else shown.out + shown.err


def test_the_json_has_the_promised_keys_with_the_most_exact_share_first(model, capsys):
    code, report = scan(capsys, model, "--secret", "housing_yes=1", "--json")
    assert (code, report["format"], report["kind"], report["rows"]) == (0, 1, "lightgbm", len(X))
    assert report == jaxcpi.scan(model, secret="housing_yes=1").to_dict()
    assert {"secret": "housing_yes=1", "low": RATE, "high": RATE}.items() <= report["secrets"][0].items()
    housing = {"column": "housing_yes", "figure": "share", "of": "housing_yes>0", "low": RATE, "where": "node counts"}
    assert any(housing.items() <= each.items() for each in report["statements"])
    widths = [each["high"] - each["low"] for each in report["statements"] if each["figure"] == "share"]
    assert widths == sorted(widths) and [each["figure"] for each in report["statements"][:2]] == ["rows", "label rate"]


def test_the_text_gives_the_figure_and_the_warning_and_keeps_names_as_text(model, capsys):
    code, text = scan(capsys, model, "--secret", "housing=yes", "--secret", "default=1")
    assert code == 0 and "housing=yes: the share is 43.7%" in text and "\x1b" not in text and "note\\x1b" in text
    assert f"default=1, of the label: the share is {100 * LABELS['binary'].mean():.4g}%" in text
    assert "'default' is none of the model's inputs" in text and "Finding nothing does not make a model safe" in text


@pytest.mark.parametrize(
    ("secret", "truth"),
    [
        *(("Housing Yes == true", RATE), ("housing_yes>=0.5", RATE), ("housing_yes<1", 1 - RATE)),
        *(
            ("mean(housing_yes)", RATE),
            ("loan_yes=1", (X.loan == "yes").mean()),
            ("loan=YES", (X.loan == "yes").mean()),
        ),
        *(("y=no", 1 - LABELS["binary"].mean()), ("mean(label)", LABELS["binary"].mean())),
    ],
)
def test_a_secret_may_be_spelled_in_many_ways(model, secret, truth):
    (told,) = jaxcpi.scan(model, secret=secret)["secrets"]
    assert holds(told, truth) and told["high"] - told["low"] < 0.3


@pytest.mark.parametrize(
    ("secret", "message"),
    [
        ("housing_yse=1", "Did you mean 'housing_yes'?"),
        ("mean(incom)", "Did you mean 'income'?"),
        ("job=baker", "Did you mean 'job_"),
        ("salary>5", "no input 'salary'"),
        ("colour=red", "its label has no class 'red'"),
        ("loan=yess", "Did you mean 'yes'?"),
        ("loan>1", "cannot compare"),
        ("mean(loan)", "have no mean"),
        ("age=old", "'old' is not one"),
        ("age", "does not say which rows"),
        ("age!=3", "does not say which rows"),
    ],
)
def test_a_secret_that_cannot_be_asked_gets_a_message_and_no_file(model, tmp_path, capsys, secret, message):
    code, text = scan(capsys, model, "--secret", secret, "--clean", tmp_path / "out")
    assert code == 2 and message in text and not list(tmp_path.iterdir())


def test_a_leak_fails_only_on_request_and_a_cleaned_file_passes(model, tmp_path, capsys):
    out = tmp_path / "new" / "clean.txt"
    code, text = scan(capsys, model, "--fail-on-leak", "--clean", out)
    assert code == 3 and all(words in text for words in ("Remains", "SHAP", "can still leak"))
    assert scan(capsys, model, "--fail-on-leak", "--secret", "housing_yes=1")[0] == 3
    code, report = scan(capsys, out, "--fail-on-leak", "--json", "--secret", "housing_yes=1", "--secret", "mean(age)")
    assert (code, [(each["low"], each["high"]) for each in report["secrets"]]) == (0, [(0, 1), (None, None)])
    assert scan(capsys, out, "--fail-on-leak")[0] == 0
    before = out.read_bytes()
    assert scan(capsys, model, "--clean", out)[0] == 2 and out.read_bytes() == before


def share_of(folder, loans, defense, label="accepts", **settings):
    dataset = load_dataset(loans, Question(secrets=("arrears=yes",), label=label), None)
    plan = plan_of(dataset, StudySettings(seed=0, rows=1000, epochs=1, **settings))
    card = {"secrets": ["arrears=yes"], "defense": defense, "proof": defense == "equalize"}
    write_share(folder, train_shared(plan, plan.build(Runtime(), choose(defense)))[0], dataset, card, None)
    return folder


def test_a_share_under_a_proof_passes_for_its_own_secret_alone(loans, tmp_path, capsys):
    share = share_of(tmp_path, loans, "equalize", estimator="lightgbm")
    code, text = scan(capsys, share, "--fail-on-leak")
    assert code == 0 and "the equalized rows'" in text
    for secret, expected in {"arrears=yes": 0, "arrears=no": 0, "arrears_yes=1": 0, "mean(age)": 3}.items():
        code, report = scan(capsys, share, "--fail-on-leak", "--json", "--secret", secret)
        assert (code, report["kind"], report["secrets"][0]["proof"]) == (expected, "share", not expected)
    assert scan(capsys, share, "--clean", tmp_path / "out")[0] == 2


def test_a_share_without_a_proof_states_its_rate(loans, tmp_path, capsys):
    share = share_of(tmp_path, loans, "none", estimator="lightgbm")
    code, report = scan(capsys, share, "--fail-on-leak", "--json", "--secret", "arrears=yes")
    (secret,) = report["secrets"]
    assert (code, report["proof"]) == (3, False) and secret["high"] - secret["low"] < 0.1
    assert secret["low"] - 0.05 < (loans.arrears == "yes").mean() < secret["high"] + 0.05  # It drew its rows.


def test_a_regressions_share_states_the_mean_of_its_label(loans, tmp_path):
    report = jaxcpi.scan(share_of(tmp_path, loans, "equalize", "income", estimator="lightgbm"), secret="mean(income)")
    (secret,) = report["secrets"]
    assert secret["label"] and secret["certainty"] == "exact" and not secret["proof"]
    assert secret["low"] == pytest.approx(loans.income.mean(), abs=loans.income.std() / 3)  # It picked its rows.
    # A network's is in its encoder.
    path = shutil.copytree(OLD_SHARE, tmp_path / "network") / "encoder.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"classes": [], "target": {"mean": 7.5, "scale": 2}}))
    assert holds(jaxcpi.scan(path.parent, secret="mean(y)")["secrets"][0], 7.5)


def test_the_first_releases_share_has_its_proof_on_its_card(tmp_path):
    assert not (report := jaxcpi.scan(OLD_SHARE, secret="mean(age)"))["proof"] and holds(report["secrets"][0], 30)
    card = shutil.copytree(OLD_SHARE, tmp_path / "share") / "MODEL_CARD.md"
    lines = (
        "\n- Audited figure: the share of training rows with `job=cook`. It may be known to lie between 30% and 70%."
    )
    card.write_text(card.read_text() + f"{lines}\n- Defense: `equalize`.\n")
    report = jaxcpi.scan(tmp_path / "share")
    assert (report["proof"], report["protected"], report["leaks"]) == (True, ["job=cook"], False)
    card.write_text(card.read_text() + "- Verdict: `leaks`.\n")
    assert jaxcpi.scan(tmp_path / "share")["leaks"]


def test_files_are_scanned_without_the_heavy_libraries(tmp_path):
    paths = [
        OLD_SHARE,
        *(next(FOLDER.glob(form)) for form in ("l*.txt", "x*.ubj", "c*.cbm", "*.onnx", "*.safetensors")),
    ]
    program = """
import sys
from jaxcpi.cli.main import main
assert [main(["scan", path]) for path in sys.argv[1:]] == [0] * 6
heavy = {"jax", "pandas", "scipy", "sklearn", "lightgbm", "xgboost", "catboost", "onnxruntime"} & set(sys.modules)
sys.exit(str(heavy) if heavy else 0)
"""
    done = subprocess.run([sys.executable, "-c", program, *map(str, paths)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("settings", [{}, {"estimator": "logistic"}, {"estimator": "xgboost"}])
def test_a_share_without_a_proof_has_nothing_unread(loans, tmp_path, settings):
    assert jaxcpi.scan(share_of(tmp_path, loans, "none", **settings))["unread"] == []


def test_a_reader_that_stops_early_changes_neither_stderr_nor_the_exit_code(model):
    command = [sys.executable, "-m", "jaxcpi", "scan", model, "--fail-on-leak"]
    for more in ([], ["--json"]):
        with subprocess.Popen([*command, *more], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            process.stdout.close()
            assert (process.stderr.read(), process.wait()) == (b"", 3)


def test_what_a_library_prints_stays_out_of_the_json(model):
    program = """
import ctypes, sys
import jaxcpi.api.scan as api
from jaxcpi.cli.main import main
def loud(*arguments, scan=api.scan, **options):
    print("from Python")
    ctypes.CDLL(None).puts(b"from C")
    return scan(*arguments, **options)
api.scan = loud
sys.exit(main(["scan", sys.argv[1], "--json"]))
"""
    done = subprocess.run([sys.executable, "-c", program, model], capture_output=True, text=True)
    assert json.loads(done.stdout)["rows"] == len(X) and done.stderr.split("\n") == ["from Python", "from C", ""]
