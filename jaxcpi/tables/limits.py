"""Limits on a table's size. Each is checked before the step that an oversized table would make slow."""

from jaxcpi.errors import InputError

MOST_ROWS = 10_000_000
MOST_COLUMNS = 5_000
MOST_BYTES = 4_000_000_000
MOST_CELLS = 500_000_000
LONGEST_LINE = 16_000_000


def check_shape(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"The table has more than the limit of {MOST_COLUMNS:,} columns. Keep those that you need.")
    if rows > MOST_ROWS:
        raise InputError(f"The table has more than the limit of {MOST_ROWS:,} rows. Use a random sample of it.")
    if rows * columns > MOST_CELLS:
        raise InputError(f"The table has more than the limit of {MOST_CELLS:,} cells. Use a random sample of it.")


def check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"The file is past the limit of {MOST_BYTES / 1e9:g} GB unpacked. Use a random sample of it.")
