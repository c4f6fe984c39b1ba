"""CatBoost's binary format, read into the layout of the JSON that it exports.

After a mark comes a FlatBuffer with the trees, then one for each counter. Fields are numbered as in its schemas.
"""

import json
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcpi.formats.catboost.flatbuffer import Buffer, FlatTable
from jaxcpi.formats.damage import require
from jaxcpi.formats.forest.nodes import check_size

MARK = b"CBM1"
TREES, INFO, _PARTS = 1, 2, 3
LEAF_VALUES, LEAF_WEIGHTS, BIAS, BIASES = 8, 9, 15, 16
BUCKETS, CELLS, DENOMINATOR, CLASSES = 1, 2, 3, 4
BUCKET = np.dtype([("hash", "<u8"), ("place", "<u4")])
NO_HASH = 2**64 - 1
_COUNTERS = "static_provider_v1"
_COUNTER_KINDS = ("Borders", "Buckets", "BinarizedTargetMeanValue", "FloatTargetMeanValue", "Counter", "FeatureFreq")
_JSON_INFO = ("params", "class_params", "multiclass_params")
_BINS_A_BYTE = 254
_DEEPEST_SYMMETRIC = 16


def parts(data: bytes | bytearray) -> tuple[FlatTable, list[FlatTable]]:
    """The model's core, and its counters."""
    whole = Buffer(memoryview(data))

    def part(at: int) -> tuple[FlatTable, int]:
        end = at + 4 + whole.number("I", at)
        require(end <= len(data), "it is cut short")
        return Buffer(whole.data[at + 4 : end]).root, end

    core, at = part(len(MARK))
    require(core.text(0) == "FlabuffersModel_v1", "its version is none that CatBoost writes")
    counters, names = [], core.texts(_PARTS)
    if names[:1] == [_COUNTERS]:
        count, at = whole.number("I", at), at + 4
        for _ in range(count):
            counter, at = part(at)
            counters.append(counter)
    require(at == len(data) or set(names) - {_COUNTERS}, "it goes on after its end")
    return core, counters


def parse(data: bytes | bytearray) -> dict[str, Any]:
    """The leaves' values are views of ``data``."""
    core, counters = parts(data)
    model = core.table(TREES)
    info = _features(model)
    entries = {each.text(0): each.text(1) for each in core.tables(INFO)}
    require(all(entries) and all(each.target(1) for each in core.tables(INFO)), "its description is not all there")
    outputs, biases = model.number(0, "i"), model.array(BIASES, "<f8").tolist()
    require(0 < outputs <= 100_000 and len(biases) in (0, outputs), "its sizes do not add up")
    splits = list(_splits(model, info))
    _check_bins(model, info)
    stored = {
        "features_info": info,
        "model_info": {key: json.loads(text) if key in _JSON_INFO and text else text for key, text in entries.items()},
        "scale_and_bias": [model.number(14, "d", 1.0), biases or [model.number(BIAS, "d", 0.0)]],
        "ctr_data": {identifier(each.table(0)): _counter(each) for each in counters},
        "other_parts": [name for name in core.texts(_PARTS) if name != _COUNTERS],
    }
    return stored | _trees(model, splits, outputs)


def _features(model: FlatTable) -> dict[str, Any]:
    def about(feature: FlatTable, first: int, name: int) -> dict[str, Any]:
        places = {
            "feature_index": feature.number(first, "i", -1),
            "flat_feature_index": feature.number(first + 1, "i", -1),
        }
        return places | {"feature_id": feature.text(name)}

    values = {each.number(0, "i", -1): each.array(1, "<i4").tolist() for each in model.tables(6)}
    require(len(values) == len(model.tables(6)), "its inputs do not add up")
    categorical = [about(each, 0, 2) | {"used": each.number(3, "B", 1)} for each in model.tables(4)]
    for place, own in values.items():
        require(0 <= place < len(categorical) and own, "its inputs do not add up")
        categorical[place]["values"] = own
    floats = [
        about(each, 1, 4)
        | {
            "has_nans": bool(each.number(0, "B")),
            "borders": each.array(3, "<f4").tolist(),
            "nan_value_treatment": ("AsIs", "AsFalse", "AsTrue")[each.number(5, "B")],
        }
        for each in model.tables(5)
    ]
    counters = [
        {
            "identifier": identifier((ctr := each.table(0)).table(0)),
            "borders": each.array(1, "<f4").tolist(),
            "target_border_idx": ctr.number(1, "i"),
            "prior_numerator": ctr.number(2, "f"),
            "prior_denomerator": ctr.number(3, "f", 1.0),
            "shift": ctr.number(4, "f"),
            "scale": ctr.number(5, "f", 1.0),
        }
        for each in model.tables(7)
    ]
    texts = [about(each, 0, 2) for each in (*model.tables(12), *model.tables(18))]
    require(texts or not model.tables(13), "it has figures of texts, and no input of text")
    return {"float_features": floats, "categorical_features": categorical, "ctrs": counters, "text_features": texts}


def identifier(base: FlatTable) -> str:
    """The columns that a counter is of, and its kind."""
    columns = base.table(0)
    elements: list[dict[str, Any]] = [{"cat_feature_index": place} for place in columns.array(0, "<i4").tolist()]
    elements += [{"float_feature_index": at, "border": cut} for at, cut in columns.array(1, "<i4,<f4").tolist()]
    elements += [{"cat_feature_index": at, "value": value} for at, value in columns.array(2, "<i4,<i4").tolist()]
    about = {"identifier": elements, "type": _COUNTER_KINDS[base.number(1, "B")]}
    return json.dumps(about | ({"classifier": other} if (other := base.number(2, "i")) else {}))


def _splits(model: FlatTable, info: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Every test that a tree can make, in the order by which trees refer to them."""
    for each in info["float_features"]:
        for border in each["borders"]:
            yield {"split_type": "FloatFeature", "float_feature_index": each["feature_index"], "border": border}
    for estimated in model.tables(13):
        yield from ({"split_type": "EstimatedFeature", "border": cut} for cut in estimated.array(3, "<f4").tolist())
    for one_hot in model.tables(6):
        for value in one_hot.array(1, "<i4").tolist():
            yield {"split_type": "OneHotFeature", "cat_feature_index": one_hot.number(0, "i", -1), "value": value}
    for place, each in enumerate(info["ctrs"]):
        yield from ({"split_type": "OnlineCtr", "counter": place, "border": border} for border in each["borders"])


def _check_bins(model: FlatTable, info: dict[str, Any]) -> None:
    """Newer files repeat their splits as places in a buffer, which CatBoost's predictor takes on trust."""
    lengths = [len(each["borders"]) for each in (*info["float_features"], *info["ctrs"])]
    lengths += [len(each.array(field, "<i4")) for at, field in ((6, 1), (13, 3)) for each in model.tables(at)]
    bins = model.array(17, "<u2,u1,u1")["f0"]
    inside = bins < max(sum(-(-length // _BINS_A_BYTE) for length in lengths), 1)
    require(model.target(17) is None or (len(bins) == len(model.array(1, "<i4")) and inside.all()), "a split is astray")


def _trees(model: FlatTable, splits: list[dict[str, Any]], outputs: int) -> dict[str, Any]:
    used, sizes, starts = (model.array(field, "<i4").tolist() for field in (1, 2, 3))
    values, weights = model.array(LEAF_VALUES, "<f8").reshape(-1, outputs), model.array(LEAF_WEIGHTS, "<f8")
    check_size(2 * len(values), 0)
    weights = weights if len(weights) else np.zeros(len(values))
    ends = np.cumsum([0, *sizes]).tolist()
    fits = starts == ends[:-1] and ends[-1] == len(used) and min(sizes + used, default=0) >= 0
    require(fits and len(weights) == len(values), "its trees' sizes do not add up")
    steps, leaf_of = model.array(10, "<u2,<u2"), model.array(11, "<u4").tolist()
    # A leaf of a tree that is not symmetric names split 0, even in a model that has no splits at all.
    require(max(used, default=-1) < max(len(splits), bool(leaf_of)), "a split is astray")
    if not len(steps) and not leaf_of:
        require(max(sizes, default=0) <= _DEEPEST_SYMMETRIC, "a tree is deeper than CatBoost makes them")
        leaves = np.cumsum([0, *(2**size for size in sizes)]).tolist()
        require(leaves[-1] == len(values), "its leaves are not all there")
        trees = [
            {
                "splits": [splits[place] for place in used[start : start + size]],
                "leaf_values": values[first : first + 2**size].ravel(),
                "leaf_weights": weights[first : first + 2**size],
            }
            for start, size, first in zip(starts, sizes, leaves, strict=False)
        ]
        return {"oblivious_trees": trees}
    nodes: list[dict[str, Any]] = [{} for _ in used]
    require(len(steps) == len(leaf_of) == len(used) and all(sizes), "its trees' sizes do not add up")
    last, taken = np.repeat(ends[1:], sizes).tolist(), set()
    for at, (node, sides) in enumerate(zip(nodes, steps.tolist(), strict=True)):
        # A step of 0 stays at the node, which then holds that side's leaf.
        leaf = (
            {} if all(sides) else {"value": values[leaf_of[at] // outputs], "weight": weights[leaf_of[at] // outputs]}
        )
        for step in filter(None, sides):
            require(at + step < last[at] and at + step not in taken, "its branches meet again, or leave their tree")
            taken.add(at + step)
        left, right = (nodes[at + step] if step else leaf for step in sides)
        node |= {"split": splits[used[at]], "left": left, "right": right} if any(sides) else leaf
    return {"trees": [nodes[start] for start in starts]}


def cells_of(counter: FlatTable) -> np.ndarray:
    """For each category: its count, its count in each class, or its labels' sum, as a float's bits, and its count."""
    kind = _COUNTER_KINDS[counter.table(0).number(1, "B")]
    width = 1 if kind in ("Counter", "FeatureFreq") else 2 if kind.endswith("Value") else counter.number(CLASSES, "i")
    require(width > 0, "a counter has no classes")
    return counter.array(CELLS, np.uint8).view("<i4").reshape(-1, width)


def _counter(counter: FlatTable) -> dict[str, Any]:
    buckets, cells = counter.array(BUCKETS, np.uint8).view(BUCKET), cells_of(counter)
    filled = buckets[buckets["hash"] != NO_HASH]
    # CatBoost's search goes round the buckets until it meets an empty one.
    require(len(filled) < len(buckets) and len(buckets).bit_count() == 1, "a counter's index has no end")
    rows = cells[filled["place"]].tolist()
    if _COUNTER_KINDS[counter.table(0).number(1, "B")].endswith("Value"):
        rows = [[*struct.unpack("<f", struct.pack("<i", total)), count] for total, count in rows]
    return {
        "hash_stride": 1 + cells.shape[1],
        "hash_map": [cell for key, row in zip(filled["hash"].tolist(), rows, strict=True) for cell in (str(key), *row)],
        "counter_denominator": counter.number(DENOMINATOR, "i"),
    }
