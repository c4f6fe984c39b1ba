"""``MODEL_CARD.md``. It is handed over, so it holds no rate, row count, seed, path or score."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxcpi.data.encoder import Encoder, OneHot, Scaled

_VERDICTS = {
    "no-leak-found": "The audit's attacks found no leak. A result from attacks is evidence, not proof.",
    "leaks": "The audit found that models trained this way give the figure away. Share this one with care.",
    "inconclusive": "The audit could neither show a leak nor rule one out.",
}
_ACCESS = {"weights": "the model's weights", "queries": "the model's answers only, not these files"}
_DATE_EXAMPLES = {None: "", "dmy": " or 31/12/2024", "mdy": " or 12/31/2024", "ymd": " or 24/12/31"}
_RUN = """\
## Running it

`model.onnx` needs only ONNX Runtime 1.20 or later. Each input has the shape [rows, 1] and takes raw values.
Letter case and outer spaces do not matter. A missing value is NaN or an empty string, and a category that
is not listed is accepted. A percentage such as 5% is given as 0.05.

```python
import numpy as np
import onnxruntime
import pandas as pd

rows = pd.read_csv("rows.csv", dtype=str, keep_default_na=False)
session = onnxruntime.InferenceSession("model.onnx")
feed = {}
for column in session.get_inputs():
    values = rows[column.name]
    if column.type == "tensor(float)":
        values = values.str.strip().replace(["", "?", "NA"], "nan").astype(np.float32)
    feed[column.name] = values.to_numpy().reshape(-1, 1)
(probabilities,) = session.run(["probabilities"], feed)  # [rows, classes]
```

With jaxcpi, run `jaxcpi predict FOLDER rows.csv --out predictions.csv`.
It reads `weights.safetensors` and `encoder.json`, which hold the same model.
"""


def card_text(
    encoder: Encoder, inputs: Mapping[str, str], label: str, classes: Sequence[str], card: Mapping[str, Any]
) -> str:
    hidden = " and ".join(map(str, card.get("hidden", ())))
    model = f"A neural network with ReLU hidden layers of {hidden} units" if hidden else "A logistic regression"
    epochs = f", trained for {card['epochs']} epoch(s)" if card.get("epochs") else ""
    lines = [
        "# Model card",
        "",
        f"{model}{epochs}. It predicts {_code(label)}.",
        f"Its output, `probabilities`, has one column per class, in this order: {', '.join(map(_code, classes))}.",
        "",
        "## Protection",
        "",
        *_protection(card),
        "",
        "## Inputs",
        "",
        "| Input | Type | Values |",
        "| --- | --- | --- |",
    ]
    for part in encoder.parts:
        cells = (_code(inputs[part.name]), "float32" if part.kind == "number" else "string", _values(part))
        lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return "\n".join([*lines, "", _RUN])


def _protection(card: Mapping[str, Any]) -> list[str]:
    lines = [
        f"- Audited figure: the share of training rows with {_code(secret)}. "
        f"It may be known to lie between {100 * low:.6g}% and {100 * high:.6g}%."
        for secret, (low, high) in zip(card.get("secrets", ()), card.get("bands", ()), strict=True)
    ]
    if "defense" in card:
        lines.append(f"- Defense: {_code(card['defense'])}.")
    if "access" in card:
        lines.append(f"- The attacker was given {_ACCESS[card['access']]}.")
    if "verdict" in card:
        lines.append(f"- Verdict: {_code(card['verdict'])}. {_VERDICTS.get(card['verdict'], '')}".rstrip())
    lines += ["- " + re.sub(r"([\\`*_\[\]<>&~:@])", r"\\\1", _visible(note)) for note in card.get("notes", ())]
    return [*lines, "- The audit says nothing about other figures, or about the privacy of single rows."]


def _values(part: Scaled | OneHot) -> str:
    if isinstance(part, OneHot):
        return ", ".join(map(_code, part.categories)) + " and others" * part.pooled
    if part.kind == "number":
        return "A number"
    return (
        f"A date such as 2024-12-31{_DATE_EXAMPLES[part.style]}, with or without a time. Other text counts as missing."
    )


def _visible(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _code(text: str) -> str:
    """A code span, in which neither Markdown nor HTML has any effect."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    space = " " * ("`" in text)
    return f"{fence}{space}{_visible(text)}{space}{fence}"
