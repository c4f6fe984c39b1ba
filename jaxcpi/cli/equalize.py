"""``jaxcpi equalize``."""

import argparse
import json

from jaxcpi.cli.display import remark, show
from jaxcpi.cli.flags import add_secret_arguments, within_of
from jaxcpi.cli.reading import add_reading_arguments, read_options
from jaxcpi.report.advice import assumptions
from jaxcpi.report.terminal import wrapped

HELP = "Pick rows that are safe to train on, with any training code."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_secret_arguments(parser)
    parser.add_argument("--out", metavar="ROWS.csv", required=True, help="a new .csv, .tsv or .csv.gz file")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from jaxcpi.api.equalize import choose_rows
    from jaxcpi.storage.atomic import check_new_file
    from jaxcpi.tables.write import write_rows

    check_new_file(args.out)
    table, rows, groups, left_out, seed = choose_rows(
        args.data, args.secret, {"between": args.between, "within": within_of(args)}, args.seed, read_options(args)
    )
    for notice in table.notices:
        remark(notice)
    write_rows(args.out, table, rows)
    if args.json:
        bands = [{"secret": group.text, "low": group.band.low, "high": group.band.high} for group in groups]
        sizes = {"rows": len(rows), "source_rows": len(table)}
        show(json.dumps({"format": 1, **sizes, "secrets": bands, "left_out": left_out, "seed": seed}, indent=2))
        return 0
    lines = [f"Wrote {len(rows):,} of {len(table):,} rows to {args.out}."]
    lines += [
        f"They have the same mix for any value of {g.figure} from {g.band.text}. That band is not hidden."
        for g in groups
    ]
    lines += [f"Rows with {name} are left out altogether, because the band reaches a share of 0." for name in left_out]
    lines += [line for g in groups for line in assumptions(g.within, g.band.unit)]
    lines += ["Fit the model, and its scalers and encoders, on these rows alone. Leave out row numbers and IDs."]
    show("\n".join([*(part for line in lines for part in wrapped(line)), f"Seed: {seed} (keep it private)"]))
    return 0
