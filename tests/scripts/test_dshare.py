import json

import pytest

from scripts.dshare import summary
from scripts.dshare.__main__ import main
from scripts.dshare.experiments import EXPERIMENTS


def records(capsys, *words):
    assert main(["--quick", "--access", "weights", *words]) == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


@pytest.mark.slow
def test_every_figure_and_table_runs_at_the_quick_size(capsys):
    names = [name for name, experiment in EXPERIMENTS.items() if experiment.way in ("paper", "timed")]
    found = records(capsys, *names, "--lines", "none", "dshare 0.1", "dshare", "Ours-R", "K 200", "budget 1000")
    assert {record["experiment"] for record in found} == set(names)
    assert all(record["task_auc"] > 0.7 for record in found)
    assert all(record["cpu_seconds"] > 0 for record in found if EXPERIMENTS[record["experiment"]].way == "timed")


@pytest.mark.slow
def test_the_full_race_fools_its_own_attacker_and_not_one_who_has_the_owners_network(capsys):
    (full,) = records(capsys, "informed-housing", "--lines", "dshare full")
    assert full["last_belief"] < 0.5 < full["first_belief"]
    assert full["given_auc"] > 0.9


@pytest.mark.slow
def test_the_strict_audit_sees_through_the_papers_race_and_not_through_equalize(capsys):
    paper, equalize = records(capsys, "races-housing", "--lines", "paper", "equalize")
    assert paper["verdict"] == "leaks" != equalize["verdict"]


def test_the_summary_counts_each_split_once_and_draws_the_figure(tmp_path, capsys):
    place = {"experiment": "figure-4", "start": "shared", "access": "weights", "line": "dshare 0.1", "accuracy": 0.9}
    place["majority_accuracy"] = 0.8
    lines = (place | {"split": split, "responsive_success": rate} for split, rate in ((0, 0.4), (1, 0.6), (1, 0.6)))
    (tmp_path / "records").write_text("\n".join(map(json.dumps, lines)))
    summary.main([str(tmp_path / "records"), "--draw", str(tmp_path / "figure.png")])
    assert "(2 splits): accuracy 0.900 ± 0.000;" in (printed := capsys.readouterr().out)
    assert "responsive_success 0.500 ± 0.100" in printed
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
