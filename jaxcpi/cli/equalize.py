"""``jaxcpi equalize``."""

import argparse
import json

from jaxcpi.cli.display import remark, show
from jaxcpi.cli.flags import add_secret_arguments, within_of
from jaxcpi.cli.reading import add_reading_arguments, read_options

HELP = "Select rows that are safe to train on, with any training code."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_secret_arguments(parser)
    add = parser.add_argument
    add("--out", metavar="ROWS.csv", required=True, help="a new .csv, .tsv or .csv.gz file")
    add("--after", metavar="ROWS.csv", help="top up this earlier selection; its secrets and bands carry over")
    add("--id", metavar="COL", help="rows with the same value are one customer, and are selected together")
    add("--weight", metavar="COL", help="the column of row weights; the secret is then a weighted figure")
    add("--drop", metavar="COL", action="append", help="a column to leave out of the file; may repeat")
    add_reading_arguments(parser)
    allow_no_secret(parser)


def allow_no_secret(parser: argparse.ArgumentParser) -> None:
    """For a command with ``--after``, which may bring the secrets."""
    next(action for action in parser._actions if action.dest == "secret").required = False


def run(args: argparse.Namespace) -> int:
    from jaxcpi.api.equalize import choose_rows
    from jaxcpi.data.assumptions import extra_assumptions
    from jaxcpi.data.selection import left_out
    from jaxcpi.data.series.chain import RECORD
    from jaxcpi.report.series import series_sentences
    from jaxcpi.report.terminal import wrapped

    options = {"within": within_of(args)} | {name: getattr(args, name) for name in ("between", "id", "weight", "drop")}
    chosen = choose_rows(
        args.data, args.secret, options, after=args.after, out=args.out, seed=args.seed, reading=read_options(args)
    )
    groups, sizes = chosen.candidates.groups, {"rows": len(chosen.rows), "source_rows": len(chosen.candidates.rows)}
    absent = left_out(groups, len(chosen.candidates.units))
    for notice in chosen.notices:
        remark(notice)
    if any(notice.startswith("Left out as") for notice in chosen.notices):
        remark(
            f"Columns that are left out of training are still in {args.out}. Do not train on them or share them: row "
            "numbers and IDs can give the secret away."
        )
    if args.json:
        bands = [{"secret": group.text, "low": group.band.low, "high": group.band.high} for group in groups]
        result = {"secrets": bands, "left_out": absent, "seed": chosen.seed, "series": chosen.series}
        show(json.dumps({"format": 1, **sizes, **result}, indent=2))
        return 0
    lines = [f"Wrote {sizes['rows']:,} of {sizes['source_rows']:,} rows to {args.out}."]
    lines += [
        f"They have the same mix for any value of {g.figure} from {g.band.text}. That band is not hidden."
        for g in groups
    ]
    lines += [f"Rows with {name} are left out altogether, because the band reaches a share of 0." for name in absent]
    lines += extra_assumptions(groups)
    lines += ["Fit the model, and its scalers and encoders, on these rows alone. Leave out row numbers and IDs."]
    lines += series_sentences(chosen.series, str(args.out))
    private = [f"Record: {args.out}.{RECORD} (keep it private)"]
    if args.after is None:
        private.append(f"Seed: {chosen.seed} (keep it private)")
    show("\n".join([*(part for line in lines for part in wrapped(line)), *private]))
    return 0
