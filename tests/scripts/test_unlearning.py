import json

import pytest

from scripts.unlearning.__main__ import main
from scripts.unlearning.experiments import EXPERIMENTS


@pytest.mark.slow
def test_every_experiment_runs_at_the_quick_size(public_data, tmp_path):
    for words in (("single", "tsne", "preprocessing", "--on", "census"), ("iterative", "lime", "multi")):
        main([*words, "--quick", "--data", str(public_data), "--out", str(tmp_path)])
    assert {path.stem.split("-")[0] for path in tmp_path.glob("*.json")} == set(EXPERIMENTS)
    for row in json.loads((tmp_path / "single-census.json").read_text())["rows"]:
        assert 0.45 < row["output after"][0] <= row["output after"][1] < 0.55
