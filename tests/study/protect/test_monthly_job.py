"""The guide's CI job, run for three months as it is printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import lightgbm
import numpy as np
import pytest

import jaxcpi
from jaxcpi.data.synthetic import credit_book
from jaxcpi.share.assumptions import ASSUMPTIONS

ROOT = Path(__file__).parents[3]


def test_the_readme_states_the_assumptions_in_the_words_of_the_report_and_the_card():
    assert [text for text in ASSUMPTIONS.values() if text not in (ROOT / "README.md").read_text()] == []


@pytest.mark.slow
def test_three_months_of_the_guides_job_make_one_chain_and_a_bad_month_hands_nothing_over(tmp_path):
    config, job = (
        re.search(rf"```{kind}\n(.*?)```", (ROOT / "docs" / "guide.md").read_text(), re.S)[1]
        for kind in ("toml", "bash")
    )
    (tmp_path / "release.toml").write_text("quick = true\nshadows = 16\nselection = 16\nvictims = 24\n" + config)
    book = credit_book(np.random.default_rng(0), 24_000)
    rows = book[:20_000].astype(dict.fromkeys(("region", "channel", "homeowner"), "category"))
    old = lightgbm.LGBMClassifier(n_estimators=15, num_leaves=4, verbose=-1).fit(
        rows.drop(columns="default"), rows["default"]
    )
    old.booster_.save_model(tmp_path / "scorecard.txt")

    def run(month, table):
        table.to_csv(tmp_path / "book.csv", index=False)
        script = f'jaxcpi() {{ "{sys.executable}" -m jaxcpi "$@"; }}\n{job}'
        return subprocess.run(
            ["bash", "-c", script], cwd=tmp_path, env=os.environ | {"MONTH": month}, capture_output=True
        )

    for month, size in (("01", 20_000), ("02", 22_000), ("03", 24_000)):
        done = run(month, book[:size].sample(frac=1, random_state=size))
        assert done.returncode == 0, done.stderr
        report = jaxcpi.Result.load(tmp_path / "releases" / month).to_dict()
        assert report["model"]["rows"] == size * 95 // 100
        if month != "01":
            assert (report["series"]["kept"], report["series"]["added"]) == (size * 95 // 100 - 1900, 1900)
    risky = book.assign(default=book["default"] | (book.score < 580))
    assert run("04", risky).returncode == 2 and not (tmp_path / "releases" / "04" / "share").exists()
    assert (tmp_path / "releases" / "latest").read_text() == "releases/03\n"
