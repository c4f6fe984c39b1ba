"""Recognizing a row in a later table, whatever the order of rows and columns and the file's format."""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxcpi.tables.frames import as_text
from jaxcpi.tables.spelling import value_key
from jaxcpi.tables.table import Table

_MISSING = np.uint64(2**63 + 1)


def content_hashes(table: Table, columns: Sequence[str], rows: np.ndarray) -> np.ndarray:
    """One number for each row's cells. A row that occurs several times gets another number each time."""
    total = np.zeros(len(rows), np.uint64)
    for name in columns:
        total = mixed(total + _cell_hashes(table, table.column(name), rows))
    occurrence = pd.Series(total).groupby(total).cumcount().to_numpy(np.uint64)
    return mixed(total + mixed(occurrence))


def text_hashes(texts: Iterable[str]) -> np.ndarray:
    digests = (hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest() for text in texts)
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


def number_hashes(values: np.ndarray) -> np.ndarray:
    """Fractions count to single precision, which every format keeps."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.where(values % 1 == 0, values, values.astype(np.float32)).astype(np.float64) + 0.0
    return np.where(np.isnan(values), _MISSING, values.view(np.uint64))


def keyed(key: bytes, hashes: np.ndarray) -> np.ndarray:
    """Fingerprints, which nobody without the key can work out from a row, or tell from random numbers."""
    raw = hashes.astype("<u8").tobytes()
    digests = (hashlib.blake2b(raw[at : at + 8], digest_size=8, key=key).digest() for at in range(0, len(raw), 8))
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


def digest_of(*arrays: np.ndarray) -> bytes:
    return hashlib.blake2b(b"".join(array.astype("<u8").tobytes() for array in arrays), digest_size=16).digest()


def mixed(words: np.ndarray) -> np.ndarray:
    """SplitMix64's finalizer. Records must stay readable, so no library's hash, which may change, is used."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def _cell_hashes(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    cells = table.frame[name].iloc[rows]
    if table.kinds[name] == "date":
        return number_hashes((cells.to_numpy("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if cells.dtype.kind == "f":
        return number_hashes(cells.to_numpy(float))
    # A column of codes may be read as numbers in one file, and as categories in the next.
    column = as_text(cells).array
    texts = [value_key(text) for text in column.categories]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    hashes = np.where(np.abs(numbers) < 2**53, number_hashes(numbers), text_hashes(texts))
    return np.append(hashes, _MISSING)[column.codes]  # type: ignore[no-any-return]
