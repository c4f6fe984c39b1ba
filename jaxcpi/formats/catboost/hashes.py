"""CatBoost keeps a category's hash and not its name. Whoever can guess the name can check the guess."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

from jaxcpi.errors import InputError

_MIXER = 0x4906BA494954CB65
USUAL = {
    "no": -1101447917, "yes": -725272813, "No": 1158530681, "Yes": 1195192422, "N": 1455097724,
    "Y": -596935406, "false": -1829099451, "true": 1378055917, "False": -1365330256, "True": 1020970795,
    "0": -1438285038, "1": 1121341681, "2": -1284790409, "3": 593172586, "F": -1292729504,
    "M": 1134866413, "female": -845129958, "male": 2083200611, "Female": -2114564283, "Male": -1291328762,
    "nan": 761118297, "unknown": -501819767,
}  # fmt: skip
"""Known without CatBoost, which takes a second to load."""


def hashes_of(names: Sequence[str]) -> dict[str, int]:
    """As signed 32-bit numbers. CatBoost tells them only when it exports a model together with its rows."""
    try:
        import catboost
    except ImportError:
        raise InputError(
            "Finding a category in CatBoost's file needs CatBoost: pip install 'jaxcpi[catboost]'."
        ) from None
    cells = [[name, place] for place, name in enumerate([*names, *names])]
    rows = catboost.Pool(cells, list(range(len(cells))), cat_features=[0])
    model = catboost.CatBoost({"iterations": 1, "verbose": False, "allow_writing_files": False, "thread_count": 1})
    with tempfile.TemporaryDirectory() as folder:
        model.fit(rows).save_model(str(path := Path(folder) / "model.json"), format="json", pool=rows)
        listed = json.loads(path.read_text(encoding="utf-8"))["features_info"]["cat_features_hash"]
    return {each["value"]: _signed(each["hash"]) for each in listed}


def hash_in_counter(key: int) -> int:
    """A counter of one column files a category under its hash times the square of a constant."""
    return _signed(key * pow(_MIXER, -2, 2**64))


def _signed(number: int) -> int:
    return (number + 2**31) % 2**32 - 2**31
