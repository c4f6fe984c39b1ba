"""CatBoost's file without its leaf weights, with coarse counters, and with the bias moved into its trees."""

import json
import struct
from typing import Any

import numpy as np

from jaxcpi.formats.catboost import cbm, counters
from jaxcpi.formats.catboost import read as catboost
from jaxcpi.formats.catboost.bias import move_bias
from jaxcpi.formats.catboost.flatbuffer import FlatTable
from jaxcpi.formats.damage import contents, require
from jaxcpi.formats.format import NO_SHAP, TREES_REMAIN, Cleaned, FilePath

_NEEDED = ("params", "class_params", "multiclass_params", "binclass_probability_threshold", "catboost_version_info")
_PRIVATE = ("random_seed", "random_state", "class_weights", "scale_pos_weight", "train_dir", "metadata")
_COARSE = "Each category's hash, and roughly its frequency and its label's rate. A rare category keeps its counts."


def clean(data: bytes) -> Cleaned:
    stored = catboost.parse(data)
    had_bias = bool(np.any(stored.get("scale_and_bias", (1, 0))[1]))
    cleaned = _binary(bytearray(data)) if data.startswith(cbm.MARK) else _json(stored)
    removed = ["Leaf weights, and counters' exact counts.", "The seed, class weights, scores and other metadata."]
    remains, stops = [TREES_REMAIN], [NO_SHAP.replace("by gain or cover", "without a data set")]
    if np.any(catboost.parse(cleaned).get("scale_and_bias", (1, 0))[1]):
        remains.append("The bias. Every tree has empty leaves, which would show it if it were moved there.")
    elif had_bias:
        removed.append("The bias, which is moved into the leaves.")
        stops.append("Predicting with only some of the trees.")
    if stored.get("ctr_data"):
        remains.append(_COARSE)
    if stored.get("other_parts"):
        remains.append("All that it learned from texts or embeddings.")
    return Cleaned(cleaned, removed, remains, stops)


def _settings(settings: dict[str, Any]) -> dict[str, Any]:
    private = list(_PRIVATE)
    if catboost.chose_rate_itself(settings):
        private.append("learning_rate")
    if settings.get("boosting_options", {}).get("posterior_sampling"):  # It computes these from the number of rows.
        private += ["diffusion_temperature", "model_shrink_rate"]

    def without(value: Any) -> Any:
        return (
            {key: without(each) for key, each in value.items() if key not in private}
            if isinstance(value, dict)
            else value
        )

    return without(settings)


def _json(stored: dict[str, Any]) -> bytes:
    stored["model_info"] = {key: each for key, each in stored["model_info"].items() if key in _NEEDED}
    stored["model_info"] |= (
        {"params": _settings(stored["model_info"]["params"])} if "params" in stored["model_info"] else {}
    )
    stored["features_info"].pop("cat_features_hash", None)
    if move_bias(stored):
        stored["scale_and_bias"][1] = np.zeros(np.shape(stored["scale_and_bias"][1])).tolist()
    for tree in stored.get("oblivious_trees", ()):
        tree["leaf_weights"] = [0] * len(tree.get("leaf_weights", ()))
    for node in (nodes := list(stored.get("trees", ()))):
        if "split" in node:
            nodes += [node["left"], node["right"]]
        else:
            node["weight"] = 0
    for identifier, table in stored.get("ctr_data", {}).items():
        rows, users = catboost.cells_by_hash(table), counters.users_of(stored, identifier)
        cells, table["counter_denominator"] = counters.coarsest(
            identifier, np.array(list(rows.values())), table["counter_denominator"], users
        )
        table["hash_map"] = [cell for key, row in zip(rows, cells.tolist(), strict=True) for cell in (str(key), *row)]
    return json.dumps(stored, ensure_ascii=False).encode()


def _binary(data: bytearray) -> bytes:
    """Every part is overwritten where it lies, so that no offset changes."""
    stored, (core, tables) = cbm.parse(data), cbm.parts(data)
    model = core.table(cbm.TREES)
    _overwrite(model, cbm.LEAF_WEIGHTS, "<f8", np.zeros(0))
    if move_bias(stored):
        model.array(cbm.BIASES, "<f8")[:] = 0
        _put(model, cbm.BIAS, "<d", 0)
    for table in tables:
        identifier, cells = cbm.identifier(table.table(0)), cbm.cells_of(table)
        users, denominator = counters.users_of(stored, identifier), table.number(cbm.DENOMINATOR, "i")
        cells[:], denominator = counters.coarsest(identifier, cells.astype(np.int64), denominator, users)
        _put(table, cbm.DENOMINATOR, "<i", denominator)
    kept: list[int] = []
    for entry in core.tables(cbm.INFO):
        if entry.text(0) not in _NEEDED:
            for field in (0, 1):
                _overwrite(entry, field, np.uint8, np.zeros(0))
            continue
        kept.append(entry.at - (core.target(cbm.INFO) or 0) - 4 - 4 * len(kept))
        if entry.text(0) == "params":
            text = json.dumps(_settings(catboost.settings_of(stored)), ensure_ascii=False, separators=(",", ":"))
            _overwrite(entry, 1, np.uint8, np.frombuffer(text.encode(), np.uint8))
    _overwrite(core, cbm.INFO, "<u4", np.array(kept))
    return bytes(data)


def _put(table: FlatTable, field: int, code: str, value: float) -> None:
    if (at := table.place(field)) is not None:
        struct.pack_into(code, table.buffer.data, at, value)


def _overwrite(table: FlatTable, field: int, kind: Any, values: np.ndarray) -> None:
    """An array becomes a shorter one, with zeros after it."""
    if (at := table.target(field)) is not None:
        require(len(values) <= len(old := table.array(field, kind)), "its settings are not as CatBoost writes them")
        old[: len(values)], old[len(values) :] = values, 0
        struct.pack_into("<I", table.buffer.data, at, len(values))


def clean_file(path: FilePath) -> Cleaned:
    return clean(contents(path))
