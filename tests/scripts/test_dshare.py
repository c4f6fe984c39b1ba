import json

from scripts.dshare.__main__ import main
from scripts.dshare.experiments import EXPERIMENTS


def records(capsys, *words):
    assert main(["--quick", *words]) == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def test_every_figure_and_table_runs_at_the_quick_size(capsys):
    names = [name for name, experiment in EXPERIMENTS.items() if not experiment.only_strict]
    lines = ["none", "dshare 0.3", "dshare", "Ours-R", "K 200", "budget 1000"]
    found = records(capsys, *names, "--access", "weights", "--lines", *lines)
    assert {record["experiment"] for record in found} == set(names)
    assert all(record["task_auc"] > 0.7 for record in found)
    assert all(record["cpu_seconds"] > 0 for record in found if EXPERIMENTS[record["experiment"]].timed)


def test_the_strict_audit_sees_through_the_papers_race_and_not_through_equalize(capsys):
    paper, equalize = records(capsys, "races-housing", "--access", "weights", "--lines", "paper", "equalize")
    assert paper["verdict"] == "leaks" != equalize["verdict"]
