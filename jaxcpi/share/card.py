"""``MODEL_CARD.md``. It is handed over, so it holds only public figures and those of the selected rows."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxcpi.data.encoder import Encoder, OneHot, Scaled
from jaxcpi.formats import usage
from jaxcpi.share.assumptions import ASSUMPTIONS
from jaxcpi.share.card_calibration import calibration_lines

_VERDICTS = {
    "no-leak-found": "The audit's attacks found no leak. That is evidence from attacks, and not a proof.",
    "leaks": "The audit found that models trained this way give the figure away. Share this one with care.",
    "inconclusive": "The audit could neither show a leak nor rule one out.",
}
_SCORES = {"auc": "an AUC", "r2": "an R²"}
_ACCESS = {"weights": "all that the model stores", "queries": "the model's answers only, not these files"}
_DATE_EXAMPLES = {None: "", "dmy": " or 31/12/2024", "mdy": " or 12/31/2024", "ymd": " or 24/12/31"}


def card_text(
    encoder: Encoder | None,
    inputs: Mapping[str, str],
    label: str,
    classes: Sequence[str],
    card: Mapping[str, Any],
    running: str = usage.MLP,
) -> str:
    """``running`` is one of ``usage``. The table of inputs has the columns in ``inputs``."""
    epochs = f", trained for {card['epochs']} epoch(s)" if card.get("epochs") else ""
    lines = [
        "# Model card",
        "",
        f"{_kind(card)}{epochs}. It predicts {_code(label)}.",
        f"Its output, `probabilities`, has one column per class, in this order: {', '.join(map(_code, classes))}."
        if classes
        else "Its output, `predictions`, has one column, in the label's own units.",
        "",
        "## Protection",
        "",
        *_protection(card),
        "",
        *_performance(card),
        "## Inputs",
        "",
    ]
    if encoder is None:
        lines.append(
            f"Images of shape {list(card['image'])}, as float32. Pixels from 0 to 255 are divided by 255 first."
        )
    else:
        lines += ["| Input | Type | Values |", "| --- | --- | --- |"]
        for part in (part for part in encoder.parts if part.name in inputs):
            cells = (_code(inputs[part.name]), "float32" if part.kind == "number" else "string", _values(part))
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    if not classes:
        running = running.replace("probabilities", "predictions").replace("[rows, classes]", "[rows, 1]")
        running = running.replace(" Its columns of predictions are in the order of its `classes_`.", "")
    lines += ["", "## Running it", "", running]
    if shift := card.get("prior"):
        lines += ["## Calibration", "", *calibration_lines(shift, classes, _code), ""]
    return "\n".join(lines)


def _kind(card: Mapping[str, Any]) -> str:
    if "model" in card:
        return f"A model of the kind {_code(card['model'])}"
    hidden = " and ".join(map(str, card.get("hidden", ())))
    return f"A neural network with ReLU hidden layers of {hidden} units" if hidden else "A logistic regression"


def _protection(card: Mapping[str, Any]) -> list[str]:
    figures = [f"- {_code(figure)}, between {low} and {high}" for figure, low, high in card.get("figures", ())]
    notes = [f"- {_plain(note)}" for note in card.get("notes", ())]
    scope = "This covers no other figure of the owner's table, such as its size, and not the privacy of single rows."
    if card.get("proof") and card.get("verdict") != "leaks":
        assumptions = [*ASSUMPTIONS.values(), *card.get("assumptions", ())]
        lines = [
            "**Guarantee:** under the assumptions below, this model reveals nothing about where these figures of the "
            "owner's table lie inside their public ranges:",
            "",
            *figures,
            "",
            f"{card.get('guarantee', '')} {scope}".strip(),
            "",
            "The guarantee assumes:",
            "",
            *(f"- {_plain(text)}" for text in assumptions),
        ]
        return [*lines, "", "Take note:", "", *notes] if notes else lines
    lines = ["This model comes with no guarantee.", ""]
    if figures:
        lines += ["These figures of the owner's table were audited, inside their public ranges:", "", *figures, ""]
    if "defense" in card:
        lines += [f"The defense was {_code(card['defense'])}."]
    if "access" in card:
        lines += [f"The attacker was given {_ACCESS[card['access']]}."]
    if "verdict" in card:
        lines += [f"The verdict was {_code(card['verdict'])}. {_VERDICTS.get(card['verdict'], '')}".rstrip()]
    return [*lines, scope, *(["", *notes] if notes else [])]


def _performance(card: Mapping[str, Any]) -> list[str]:
    if not (score := card.get("score")):
        return []
    return [
        "## Performance",
        "",
        f"The same model, trained on four fifths of the selected rows, has {_SCORES[score['measure']]} of "
        f"{score['value']:.2f} on the other fifth. No score on other rows is given, because it could reveal a "
        "protected figure. Validate the model on your own rows.",
        "",
    ]


def _plain(text: str) -> str:
    """Text in which neither Markdown nor HTML has any effect."""
    return re.sub(r"([\\`*_\[\]<>&~:@])", r"\\\1", _visible(text))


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
