"""LightGBM's file without its counts. Its loader takes zeros for the lines that a tree lacks."""

import json

from jaxcpi.formats.format import NO_SHAP, TREES_REMAIN, Cleaned, FilePath
from jaxcpi.formats.lightgbm import fields
from jaxcpi.formats.lightgbm.read import file_contents, parse

_ZEROED = ("split_gain", "leaf_weight", "leaf_count", "internal_value", "internal_weight", "internal_count")


def clean(data: bytes) -> Cleaned:
    head, trees, settings, categories, _ = parse(data)
    head = {key: value for key, value in head.items() if key in fields.HEAD}
    blocks = []
    for number, tree in enumerate(trees):
        # Other programs that read this format expect every line, so they stay.
        tree |= {key: " ".join("0" for _ in tree[key].split()) for key in _ZEROED if key in tree}
        blocks.append(f"Tree={number}\n" + "".join(f"{key}={value}\n" for key, value in tree.items()) + "\n\n")
    head["feature_infos"] = " ".join(map(_vague, head["feature_infos"].split(" ")))
    head["tree_sizes"] = " ".join(str(len(block)) for block in blocks)
    text = "".join(f"{key}={value}\n" if value or key == "tree_sizes" else f"{key}\n" for key, value in head.items())
    kept = "".join(f"[{key}: {value}]\n" for key, value in settings.items() if key in fields.HARMLESS_SETTINGS)
    text += "\n" + "".join(blocks) + "end of trees\n"
    if kept:
        text += f"\nparameters:\n{kept}\nend of parameters\n"
    return Cleaned(
        f"{text}\npandas_categorical:{json.dumps(categories)}\n".encode(),
        [
            "Counts, sums of Hessians, gains and inner nodes' values.",
            "Ranges, seeds, paths, the settings that balance the classes, and any line that scan does not know.",
        ],
        [TREES_REMAIN, "The first tree's leaves lie around the label's mean."],
        [NO_SHAP],
    )


def _vague(info: str) -> str:
    """Categories keep their codes, but not their order by frequency."""
    if info.startswith("["):
        return "[-inf:inf]"
    return info if info == "none" else ":".join(sorted(info.split(":"), key=float))


def clean_file(path: FilePath) -> Cleaned:
    return clean(file_contents(path))
