"""``jaxcpi demo``."""

import argparse

from jaxcpi.api.runtime import speed_up
from jaxcpi.cli.display import progress_display, remark, show, show_result

HELP = "See a leak found and closed, on a synthetic table. Nothing is downloaded."
_ROWS = 30_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="a folder for the report and the protected model")
    parser.add_argument("--seed", type=int, default=0, help="of the table and of the audit (default: 0)")
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")


def run(args: argparse.Namespace) -> int:
    speed_up()
    import numpy as np

    from jaxcpi.api.options import settings_of
    from jaxcpi.api.protect import protect
    from jaxcpi.data.synthetic import loan_book
    from jaxcpi.report.terminal import before_and_after

    table = loan_book(np.random.default_rng(settings_of({"seed": args.seed}).seed), _ROWS)
    (remark if args.json else show)(
        f"This demo uses a synthetic table of {_ROWS:,} invented customers, made from seed {args.seed}. "
        "A lender wants to share a model of who accepts an offer, and to keep its share of customers in arrears secret."
    )
    with progress_display() as progress:
        options = {"between": (0.3, 0.7), "quick": True, "seed": args.seed, "out": args.out}
        result = protect(table, label="accepts", secret="arrears=yes", defense="equalize", progress=progress, **options)
    if args.json:
        show_result(result, as_json=True)
    else:
        show("\n" + before_and_after(result.to_dict()))
        show(
            "\nOn your own table: jaxcpi audit DATA --label COL --secret COL=VALUE, then jaxcpi protect with the same."
        )
    if args.out:
        remark(f"The report and the model are in {args.out}.")
    return 0
