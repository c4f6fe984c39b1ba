import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file

from jaxcpi.cli.main import main
from jaxcpi.fleet import fleet


@pytest.fixture(scope="module")
def table(loans, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "loans.csv"
    loans.assign(branch="one", rare=np.where(np.arange(len(loans)) < 7, "yes", "no")).to_csv(
        path.with_stem("odd"), index=False
    )
    loans.to_csv(path, index=False)
    return str(path)


def test_audit_opens_with_the_verdict_and_can_fail_on_a_leak(table, tiny_flags, capsys):
    assert main(["audit", table, *tiny_flags, "--fail-on-leak"]) == 3
    assert capsys.readouterr().out.startswith("Leaks")


def test_json_is_all_of_stdout_and_equals_the_stored_report(table, tiny_flags, capsys, tmp_path):
    assert main(["audit", table, *tiny_flags, "--json", "--out", str(tmp_path / "out")]) == 0
    shown = capsys.readouterr()
    assert json.loads(shown.out) == json.loads((tmp_path / "out" / "report.json").read_text())
    assert "Training models" in shown.err


def test_protect_hands_over_a_working_model_that_does_not_carry_the_rate(table, loans, tiny_flags, tmp_path):
    assert main(["protect", table, *tiny_flags, "--defense", "equalize", "--out", str(tmp_path / "out")]) == 0
    share = tmp_path / "out" / "share"
    assert {path.name for path in share.iterdir()} == {
        "weights.safetensors",
        "encoder.json",
        "manifest.json",
        "model.onnx",
        "MODEL_CARD.md",
    }
    assert main(["predict", str(share), table, "--out", str(tmp_path / "p.npy")]) == 0
    assert (np.load(tmp_path / "p.npy").argmax(axis=1) == (loans.accepts == "yes")).mean() > 0.75

    # Income differs by side, so its mean shows the mix that the encoder saw: an even one, not the table's 40%.
    (income,) = (
        part for part in json.loads((share / "encoder.json").read_text())["columns"] if part["name"] == "income"
    )
    sides = loans.groupby("arrears").income.mean()
    assert abs(income["mean"] - sides.mean()) < abs(income["mean"] - loans.income.mean())
    text = (share / "encoder.json").read_text() + (share / "MODEL_CARD.md").read_text()
    assert not any(word in text for word in ("seed", "12000", "12,000", f"{(loans.arrears == 'yes').mean():.1%}"))


def test_a_named_defense_that_fails_exits_3_and_its_card_says_so(table, tiny_flags, tmp_path):
    assert main(["protect", table, *tiny_flags, "--defense", "none", "--out", str(tmp_path / "out")]) == 3
    assert "`leaks`" in (tmp_path / "out" / "share" / "MODEL_CARD.md").read_text()


def test_equalize_writes_the_same_counts_at_any_rate_in_the_band(loans, tmp_path):
    ordered = loans.sort_values("arrears")
    for name, part in (("low", ordered[:11_000]), ("high", ordered[-11_000:])):
        part.to_csv(tmp_path / f"{name}.csv", index=False)
        out = tmp_path / f"{name}-rows.csv"
        assert main(["equalize", str(tmp_path / f"{name}.csv"), "--secret", "arrears=yes", "--out", str(out)]) == 0
        rows = pd.read_csv(out)
        assert rows.arrears.value_counts().to_dict() == {"yes": 3300, "no": 3300}
        assert not rows.duplicated().any() and len(rows.merge(part)) == 6600
        assert 0.4 < (rows.arrears[:500] == "yes").mean() < 0.6


def test_shadows_writes_the_promised_files(table, tiny_flags, tmp_path):
    flags = [flag for flag in tiny_flags if not flag.startswith(("--shadows", "--selection", "--victims"))]
    assert main(["shadows", table, *flags, "--count", "9", "--out", str(tmp_path / "fleet")]) == 0
    shapes = {name: array.shape for name, array in load_file(tmp_path / "fleet" / "weights.safetensors").items()}
    assert shapes == {
        "layer0.kernel": (9, 14, 8),
        "layer0.bias": (9, 8),
        "layer1.kernel": (9, 8, 2),
        "layer1.bias": (9, 2),
    }
    rates = pd.read_csv(tmp_path / "fleet" / "models.csv").rate
    assert rates.between(0.3, 0.7).all() and rates.nunique() == 9


@pytest.mark.parametrize("command", ["audit", "protect"])
@pytest.mark.parametrize(
    ("data", "flags", "cause"),
    [
        ("missing.csv", "", "missing.csv"),
        ("empty.csv", "", "empty"),
        ("odd.csv", "--label acepts", "accepts"),
        ("odd.csv", "--secret arears=yes", "arrears"),
        ("odd.csv", "--secret channel=wbe", "web"),
        ("odd.csv", "--drop regoin", "region"),
        ("odd.csv", "--label branch", "one class"),
        ("odd.csv", "--secret rare=yes", "too small"),
        ("odd.csv", "--between 70% 30%", "upside down"),
        ("odd.csv", "--out .", "holds other files"),
        ("odd.csv", "--defense dshar", "dshare"),
        ("odd.csv", "--defense dshare --set rounds=many", "whole number"),
        ("odd.csv", "--epochs 0", "--epochs"),
        ("odd.csv", "--seed -1", "--seed"),
        ("odd.csv", "--tolerance 0.4", "--tolerance"),
    ],
)
def test_bad_input_exits_2_with_one_message_before_any_training(
    table, command, data, flags, cause, capsys, monkeypatch
):
    folder = table.removesuffix("loans.csv")
    monkeypatch.chdir(folder)
    open("empty.csv", "w").close()
    monkeypatch.setattr(fleet, "map_chunks", None)
    secret = [] if "--secret" in flags else ["--secret", "arrears=yes"]
    assert main([command, data, "--label", "accepts", *secret, *flags.split()]) == 2
    shown = capsys.readouterr()
    assert shown.out == "" and shown.err.count("\n") == 1 and cause in shown.err


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_help_imports_neither_jax_nor_pandas():
    code = """
import contextlib, sys
from jaxcpi.cli.main import COMMANDS, main
for words in ([], *([name] for name in COMMANDS)):
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
print(sorted({"jax", "numpy", "pandas"} & set(sys.modules)))
"""
    shown = run_python(code)
    assert "--secret" in shown and shown.endswith("[]\n")


def test_importing_changes_no_global_setting():
    code = """
import logging, os, warnings, jax, flax.linen, optax, numpy, pandas
def state():
    return dict(jax.config.values), dict(os.environ), numpy.geterr(), logging.root.level, list(logging.root.handlers)
before = state()
import jaxcpi
for name in jaxcpi.__all__:
    getattr(jaxcpi, name)
print(state() == before)
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count())
"""
    assert run_python(code) == "True\n3\n"


def test_a_study_of_networks_does_not_wait_for_libraries_that_it_does_not_use():
    code = "import sys, jaxcpi.api.audit, jaxcpi.api.protect; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "jaxcpi.api.protect" in loaded and not {"sklearn", "scipy.stats", "scipy.optimize"} & set(loaded)
