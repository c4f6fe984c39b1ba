import json

import pytest

import jaxcpi
from jaxcpi.api.compare import Comparison
from jaxcpi.cli.main import main
from jaxcpi.defenses.registry import DEFENSES
from jaxcpi.study.compare import parse_candidates


@pytest.mark.slow
def test_compare_recommends_the_proof_over_a_defense_that_still_leaks(loans, tiny_flags, tmp_path, capsys):
    loans.to_csv(tmp_path / "loans.csv", index=False)
    wanted = ["--defenses", "equalize", "noisy-label=1%", "mirror"]
    assert main(["compare", str(tmp_path / "loans.csv"), *tiny_flags, *wanted, "--json", f"--out={tmp_path}/out"]) == 0
    report = json.loads(capsys.readouterr().out)
    none, equalize, noisy = report["compared"]
    assert [trial["name"] for trial in report["compared"]] == ["none", "equalize", "noisy-label 0.01"]
    assert (none["verdict"], noisy["verdict"]) == ("leaks", "leaks")
    assert noisy["unaware"]["informed"] is False
    assert report["recommended"]["flags"] == "--defense equalize"
    assert report["leak"] == equalize["leak"]
    assert equalize["on_frontier"]
    assert all(trial["seconds"] > 0 for trial in report["compared"])
    assert [(entry["defense"], "image" in entry["reason"]) for entry in report["skipped"]] == [("mirror", True)]

    assert str(Comparison.load(tmp_path / "out")).startswith("Recommended: equalize. It provably hides")
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count("<svg") == 2
    assert "noisy-label 0.01" in page

    report["secrets"][0]["secret"], report["recommended"] = "<script>\x1b", None
    hostile = Comparison(report)
    assert str(hostile).startswith("No recommendation")
    assert "\x1b" not in str(hostile)
    assert "<script>" not in hostile.to_html()


def test_the_sweep_has_every_defense_at_the_papers_strengths_and_quick_has_their_ends():
    def strengths(name, quick):
        return [
            candidate.strength
            for candidate in parse_candidates((), quick)
            if candidate.defense == name and not candidate.form
        ]

    assert {candidate.defense for candidate in parse_candidates((), True)} == set(DEFENSES)
    assert strengths("dp-sgd", False) == [0.1, 0.5, 1, 2]
    assert strengths("dshare", False) == [0.1, 0.3, 0.5, 0.7]
    assert strengths("noisy-label", True) == [0.1, 0.4]
    assert [candidate.defense for candidate in parse_candidates(["equalize", "none", "equalize"], False)] == [
        "none",
        "equalize",
    ]


@pytest.mark.parametrize(
    ("defense", "message"),
    [
        ("equalise", "Did you mean equalize"),
        ("dp-sgd=much", "as numbers"),
        ("dp-sgd=", "as numbers"),
        ("dp-sgd=-1", "above 0"),
        ("equalize=2", "no strength"),
        (3, "by name"),
    ],
)
def test_a_bad_defense_is_refused_before_the_data_is_read(defense, message):
    with pytest.raises(jaxcpi.InputError, match=message):
        jaxcpi.compare("missing.csv", label="y", secret="a=b", defenses=[defense])
