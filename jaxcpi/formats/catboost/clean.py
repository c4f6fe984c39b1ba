"""CatBoost's file without its leaf weights, with coarse counters, and with the bias moved into the first tree."""

import json
import struct
from typing import Any

import numpy as np

from jaxcpi.formats.catboost import cbm, counters
from jaxcpi.formats.catboost import read as catboost
from jaxcpi.formats.catboost.flatbuffer import FlatTable
from jaxcpi.formats.damage import contents, require
from jaxcpi.formats.format import NO_SHAP, TREES_REMAIN, Cleaned, FilePath

_NEEDED = ("params", "class_params", "multiclass_params", "binclass_probability_threshold", "catboost_version_info")
_PRIVATE = ("random_seed", "random_state", "class_weights", "scale_pos_weight", "train_dir", "metadata")
_COARSE = "Each category's hash, and roughly its frequency and its label's rate. A rare category keeps its counts."


def clean(data: bytes) -> Cleaned:
    stored = catboost.parse(data)
    texts = bool(stored.get("other_parts"))
    return Cleaned(
        _binary(bytearray(data), stored) if data.startswith(cbm.MARK) else _json(stored),
        ["Leaf weights, the bias, and counters' exact counts.", "The seed, class weights, scores and other metadata."],
        [
            TREES_REMAIN,
            *[_COARSE] * bool(stored.get("ctr_data")),
            *["All that it learned from texts or embeddings."] * texts,
        ],
        [NO_SHAP.replace("by gain or cover", "without a data set")],
    )


def _settings(settings: dict[str, Any]) -> dict[str, Any]:
    private = (*_PRIVATE, *["learning_rate"] * catboost.chose_rate_itself(settings))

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
    scale, bias = stored.get("scale_and_bias", (1, 0))
    shift = np.ravel(bias) / scale
    for tree in stored.get("oblivious_trees", ()):
        tree["leaf_values"] = (np.reshape(tree["leaf_values"], (-1, len(shift))) + shift).ravel().tolist()
        tree["leaf_weights"], shift = [0] * len(tree.get("leaf_weights", ())), 0 * shift
    for tree in stored.get("trees", ()):
        for node in (nodes := [tree]):
            if "split" in node:
                nodes += [node["left"], node["right"]]
            else:
                node |= {"weight": 0, "value": (node["value"] + shift).reshape(np.shape(node["value"])).tolist()}
        shift = 0 * shift
    stored["scale_and_bias"] = [scale, (shift * scale).reshape(np.shape(bias)).tolist()]
    for identifier, table in stored.get("ctr_data", {}).items():
        rows, users = catboost.cells_by_hash(table), counters.users_of(stored, identifier)
        cells, table["counter_denominator"] = counters.coarsest(
            identifier, np.array(list(rows.values())), table["counter_denominator"], users
        )
        table["hash_map"] = [cell for key, row in zip(rows, cells.tolist(), strict=True) for cell in (str(key), *row)]
    return json.dumps(stored, ensure_ascii=False).encode()


def _binary(data: bytearray, stored: dict[str, Any]) -> bytes:
    """Every part is overwritten where it lies, so that no offset changes."""
    core, tables = cbm.parts(data)
    model = core.table(cbm.TREES)
    _overwrite(model, cbm.LEAF_WEIGHTS, "<f8", np.zeros(0))
    _move_bias(model, *stored["scale_and_bias"])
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


def _move_bias(model: FlatTable, scale: float, bias: list[float]) -> None:
    sizes, outputs, leaf_of = model.array(2, "<i4").tolist(), model.number(0, "i"), model.array(11, "<u4")
    if not sizes or not scale:
        return
    leaves = model.array(cbm.LEAF_VALUES, "<f8").reshape(-1, outputs)
    if len(leaf_of):
        first = np.unique(leaf_of[: sizes[0]][leaf_of[: sizes[0]] < leaves.size]) // outputs
    else:
        first = np.arange(2 ** sizes[0])
    leaves[first] += np.array(bias) / scale
    model.array(cbm.BIASES, "<f8")[:] = 0
    _put(model, cbm.BIAS, "<d", 0)


def clean_file(path: FilePath) -> Cleaned:
    return clean(contents(path))
