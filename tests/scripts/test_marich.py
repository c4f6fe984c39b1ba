import json

import pytest

from scripts.marich.__main__ import main
from scripts.marich.experiments import QUICK


@pytest.mark.slow
def test_the_quick_size_copies_every_target_within_its_budget(public_data, tmp_path, capsys):
    assert main(["--quick", "--draw", str(tmp_path / "figure.svg")]) == 0
    assert "logistic: CIFAR-10" in (tmp_path / "figure.svg").read_text()
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert {line["experiment"] for line in lines} == set(QUICK)
    for line in lines:
        assert line["queries"] == {"mean": 200, "sd": 0}
        assert line["agreement"]["mean"] > 25, line  # Guessing scores 10.


def test_missing_data_is_named(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("JAXCPI_DATA", str(tmp_path))
    assert main(["resnet"]) == 2
    assert "cifar10_12k.npz" in capsys.readouterr().err
