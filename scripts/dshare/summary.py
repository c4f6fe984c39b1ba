"""Run ``python -m scripts.dshare.summary RECORDS ...`` for means and standard errors over the splits."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

_PLACE = ["experiment", "start", "access", "line"]
_PANELS = {
    "figure-4": "Default rate (Figure 4)",
    "figure-5ab": "Three classes (5a, b)",
    "figure-5cd": "Housing (5c, d)",
    "figure-5gh": "Logistic target (5g, h)",
}
_STYLES = {
    "none": ("black", "*"),
    "dshare": ("#d55e00", "o"),
    "dshare full": ("#e69f00", "D"),
    "adversarial": ("#cc79a7", "s"),
    "unlearn": ("#777777", "X"),
    "noisy-label": ("#0072b2", "^"),
    "dp-sgd": ("#009e73", "v"),
    "resample": ("#56b4e9", "P"),
}


def summarize(records: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each line's means, with its number of splits, and their standard errors."""
    lines = records.drop_duplicates([*_PLACE, "split"], keep="last").set_index([*_PLACE, "split"])
    groups = lines.select_dtypes("number").groupby(_PLACE, sort=False)
    return groups.mean().assign(splits=groups.size()), groups.sem()


def draw(means: pd.DataFrame, errors: pd.DataFrame, path: Path) -> None:
    """The paper's plots of accuracy against the responsive attack's success, with a shared start."""
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    grid, marks = figure.subplots(2, len(_PANELS), sharex="col", sharey="col"), {}
    points = means.join(errors["responsive_success"].rename("error")).reset_index().query("start == 'shared'")
    points["defense"] = points["line"].str.replace(r" [\d.]+$", "", regex=True)
    for access, row in zip(("weights", "queries"), grid, strict=True):
        for (experiment, title), axes in zip(_PANELS.items(), row, strict=True):
            panel = points[(points["experiment"] == experiment) & (points["access"] == access)]
            axes.axvline(1 / 3 if experiment == "figure-5ab" else 0.5, color="#999999", linestyle=":")
            if len(panel):
                axes.axhline(panel["majority_accuracy"].mean(), color="#999999", linestyle=":")
            axes.set_title(f"{title}, {access}", fontsize=10)
            axes.spines[["top", "right"]].set_visible(False)
            for defense, own in panel.groupby("defense", sort=False):
                color, marker = _STYLES[str(defense)]
                style = {"color": color, "marker": marker, "linewidth": 1, "markersize": 11 if defense == "none" else 5}
                marks[defense] = axes.errorbar(
                    own["responsive_success"], own["accuracy"], xerr=own["error"], elinewidth=0.6, **style
                )
    figure.supxlabel("Success rate of the responsive attack, ± one standard error. Dotted: guessing.", fontsize=10)
    figure.supylabel("Accuracy of the target", fontsize=10)
    figure.legend(marks.values(), marks, loc="outside upper center", ncols=len(_STYLES), frameon=False)
    figure.savefig(path, dpi=90)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.dshare.summary", description=__doc__)
    parser.add_argument("records", nargs="+", type=Path, help="what `python -m scripts.dshare` printed")
    parser.add_argument("--draw", type=Path, metavar="IMAGE", help="Figures 4 and 5")
    args = parser.parse_args(argv)
    try:
        means, errors = summarize(pd.concat(pd.read_json(path, lines=True) for path in args.records))
    except (OSError, ValueError, KeyError) as error:
        parser.error(f"these are not records of scripts.dshare ({error})")
    for place, line in means.iterrows():
        found = (f"{name} {line[name]:.3f} ± {errors.loc[place, name]:.3f}" for name in errors if pd.notna(line[name]))
        print(f"{', '.join(place)} ({line['splits']:.0f} splits): {'; '.join(found)}".replace(" ± nan", ""))
    if args.draw:
        draw(means, errors, args.draw)


if __name__ == "__main__":
    main()
