"""What `jaxcpi scan` costs, and how well its intervals hold.

Files of 1,000 trees are scanned, and loaded by their own libraries, each in a new process. Then models with other
settings are scanned for the shares of yes-or-no columns, which are compared with the truth.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import skops.io
from catboost import CatBoostClassifier
from lightgbm import LGBMClassifier
from skl2onnx import to_onnx
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from xgboost import XGBClassifier

import jaxcpi
from benchmarks.output import Row, parser_for, publish

TREES, ROWS = 1000, 20_000
LOADERS = {
    "model.txt": "import lightgbm; lightgbm.Booster(model_file=path)",
    "model.json": "import xgboost; xgboost.Booster(model_file=path)",
    "model.ubj": "import xgboost; xgboost.Booster(model_file=path)",
    "model.cbm": "import catboost; catboost.CatBoost().load_model(path)",
    "model.onnx": "import onnxruntime; onnxruntime.InferenceSession(path)",
    "model.skops": "import skops.io as io; io.load(path, trusted=io.get_untrusted_types(file=path))",
}
# LightGBM and XGBoost import these if they are installed, which is most of their time.
WITHOUT = "sys.modules.update(sklearn=None, pandas=None, matplotlib=None, pyarrow=None, polars=None); "
CATBOOST = {"verbose": 0, "allow_writing_files": False}
MODELS = {
    "LightGBM": lambda seed: LGBMClassifier(verbose=-1, random_state=seed),
    "LightGBM, bagging": lambda seed: LGBMClassifier(verbose=-1, subsample=0.7, subsample_freq=1, random_state=seed),
    "XGBoost": lambda seed: XGBClassifier(random_state=seed),
    "XGBoost, subsample": lambda seed: XGBClassifier(subsample=0.7, learning_rate=0.1, random_state=seed),
    "CatBoost, 200 trees": lambda seed: CatBoostClassifier(200, random_seed=seed, **CATBOOST),
    "Random forest": lambda seed: RandomForestClassifier(n_jobs=2, random_state=seed),
}


def draw(table: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    rows = table.sample(ROWS, random_state=seed)
    return rows.drop(columns="y"), (rows.y == "yes").to_numpy(int)


def write_files(folder: Path, raw: pd.DataFrame, y: np.ndarray) -> None:
    x, texts = pd.get_dummies(raw, drop_first=True, dtype=float), list(raw.select_dtypes(exclude="number"))
    LGBMClassifier(n_estimators=TREES, verbose=-1).fit(x, y).booster_.save_model(folder / "model.txt")
    boosted = XGBClassifier(n_estimators=TREES).fit(x, y)
    for name in ("model.json", "model.ubj"):
        boosted.save_model(folder / name)
    CatBoostClassifier(TREES, cat_features=texts, **CATBOOST).fit(raw, y).save_model(str(folder / "model.cbm"))
    skops.io.dump(
        HistGradientBoostingClassifier(max_iter=TREES, early_stopping=False).fit(x, y), folder / "model.skops"
    )
    forest = RandomForestClassifier(TREES, max_depth=6, n_jobs=2).fit(matrix := x.to_numpy("float32"), y)
    (folder / "model.onnx").write_bytes(to_onnx(forest, matrix[:1]).SerializeToString())


def seconds(*words: object) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *map(str, words)], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def speeds(folder: Path, rounds: int) -> Iterator[Row]:
    for name, loader in LOADERS.items():
        start = f"import sys; path = {str(folder / name)!r}; "
        commands = {"scan": ("-m", "jaxcpi", "scan", folder / name), "load": ("-c", start + loader)}
        commands |= {"bare": ("-c", start + WITHOUT + loader)} if "lightgbm" in loader or "xgboost" in loader else {}
        times = [{way: seconds(*words) for way, words in commands.items()} for _ in range(rounds)]
        ratios = [each["scan"] / each["load"] for each in times]
        median = {way: statistics.median(each[way] for each in times) for way in commands}
        yield {
            "file": name,
            "MB": (folder / name).stat().st_size / 1e6,
            "scan, s": median["scan"],
            "load, s": median["load"],
            "ratio": statistics.median(ratios),
            "least": min(ratios),
            "most": max(ratios),
            "ratio to the bare library": median["scan"] / median["bare"] if "bare" in median else None,
        }


def intervals(table: pd.DataFrame, seeds: range) -> Iterator[Row]:
    for name, make in MODELS.items():
        told: list[tuple[Any, float]] = []
        for seed in seeds:
            raw, y = draw(table, seed)
            x = pd.get_dummies(raw, drop_first=True, dtype=float)
            shares = x.loc[:, x.isin([0, 1]).all()].mean()
            report = jaxcpi.scan(make(seed).fit(x, y), secret=[f"{column}=1" for column in shares.index])
            told += zip(report["secrets"], shares, strict=True)
        hard, estimates = (
            [each["low"] <= truth <= each["high"] for each, truth in told if each["certainty"] in kinds]
            for kinds in (("exact", "bound"), ("estimate",))
        )
        housing = [(each["low"], each["high"], truth) for each, truth in told if each["secret"] == "housing_yes=1"]
        widths, errors = np.array([(high - low, abs((low + high) / 2 - truth)) for low, high, truth in housing]).T * 100
        yield {
            "model": name,
            "hard bounds that hold": f"{sum(hard)} of {len(hard)}",
            "estimates that hold": f"{sum(estimates)} of {len(estimates)}",
            "width for housing, points": f"{widths.min():.1f} to {widths.max():.1f}",
            "its middle is off by": f"{errors.min():.1f} to {errors.max():.1f}",
        }


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    table = pd.read_csv(args.data, sep=None, engine="python")
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), *draw(table, 0))
        timed = list(speeds(Path(folder), args.rounds))

    def plot(axes: Any) -> None:
        axes.barh([row["file"] for row in timed], [row["ratio"] for row in timed])
        axes.set_xlabel("Time to scan, over the time to start Python and load the file")

    publish(args.out, "scan", {"Speed": timed, "Intervals": list(intervals(table, range(11, 11 + args.rounds)))}, plot)


if __name__ == "__main__":
    main()
