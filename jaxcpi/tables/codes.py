"""Telling a column of codes, such as diagnoses or postcodes, from a numeric column with a typing error."""

import re

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcpi.tables.cells import matches
from jaxcpi.tables.spelling import name_words

_CODE_NAME = re.compile(
    r"(^| )(code|diag|diagnosis|diagnose|dx|icd|drg|cpt|ward|dept|department|zip|zipcode|postcode|postalcode|plz"
    r"|postleitzahl|code postal|codigo postal|sku|naics|nace|fips)( ([0-9]+|no|nr|num|number))*$"
)
# Names such as lines_of_code and age_at_diagnosis mention a code, but describe a quantity.
_QUANTITY_NAME = re.compile(r"^(n|num|number|count|total|age|days|hours|years?) | (of|per|in|at|to|since) ")
_DIGITS = r"[0-9]+(\.[0-9]{1,3})?"
_SHAPED = r"(?i)[a-z0-9]{1,8}([-./ ][a-z0-9]{1,4})?"
_PREFIXED = r"[A-Z]{1,3}-?[0-9][0-9A-Z. ]*"
_ZIP_PLUS_FOUR = "[0-9]{5}-[0-9]{4}"
# A probable typing error: a letter that looks like a digit, or a multiplier or unit after the digits.
_TYPO = r"[0-9Ool.][0-9OolI.]*|[0-9.]+(?i:[km]|mio|bn|y[or]?|hr|mo| [a-z]+)"
_FEWEST_CODE_ROWS = 3
"""If at least this many rows contain a letter, the letters are intended and not typing errors."""


def named_as_codes(name: str) -> bool:
    words = name_words(name)
    return bool(_CODE_NAME.search(words)) and not _QUANTITY_NAME.search(words)


def are_codes(
    name: str, texts: pa.Array, counts: NDArray[np.integer], numbers: NDArray[np.bool_], words: NDArray[np.bool_]
) -> bool:
    """Whether a mostly numeric column holds codes instead of quantities.

    ``texts`` are its distinct values, and the masks ``words`` and ``numbers`` mark the non-numeric and numeric ones.
    """
    if counts[numbers & ~matches(texts, _DIGITS)].sum() > 0.01 * counts[numbers].sum():
        return False  # Signs, units and separators belong to quantities.
    padded = matches(texts, "0[0-9]{2,}").any() and matches(texts, "[0-9]+")[numbers].all()
    if named_as_codes(name) or padded or matches(texts, _ZIP_PLUS_FOUR).any():
        return True
    shaped = words & matches(texts, _SHAPED) & matches(texts, ".*[0-9].*") & matches(texts, ".*[A-Za-z].*")
    lettered = shaped & ~matches(texts, _TYPO)
    meant = lettered & (matches(texts, _PREFIXED) | (counts > 1))
    in_capitals = lettered & matches(texts, "[^a-z]*")
    by_design = counts[meant].sum() >= _FEWEST_CODE_ROWS or in_capitals.sum() >= 2 * _FEWEST_CODE_ROWS
    return bool(by_design and counts[shaped].sum() >= counts[words].sum() / 2)
