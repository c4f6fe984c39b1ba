"""A scan as text for a terminal."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from jaxcpi.formats.registry import FORMATS
from jaxcpi.report.text import printable

Entry = Mapping[str, Any]
_WIDTH = 100
_MOST_LINES = 12
_SUBJECTS = {
    **{
        name: f"{each.title} {'model' if each.retraining or each.runs_alone else 'file'}"
        for name, each in FORMATS.items()
    },
    "share": "share",
    "mlflow": "MLflow model",
    "sklearn": "scikit-learn model",
}
_TITLES = {
    **dict.fromkeys(("rows", "label rate", "label mean", "weighted label mean"), "Rows and label"),
    "share": "Shares of groups",
    "mean": "Means",
    "deviation": "Standard deviations",
    "typical value": "Medians and most frequent values",
    "range": "Ranges",
    "categories": "Category names",
    "seed": "Seeds",
    "stored rows": "Training rows that it stores",
}
_NOT_SAFE = (
    "Finding nothing does not make a model safe: its weights and its answers can give a figure away without stating "
    "it. `jaxcpi audit` tests that, and `jaxcpi protect` closes it."
)


def scan_text(report: Entry) -> str:
    return "\n".join(printable(line).rstrip() for line in _lines(report))


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text), _WIDTH, initial_indent=indent, subsequent_indent=indent * 2, break_on_hyphens=False
    )


def _items(texts: Sequence[str]) -> Iterator[str]:
    for text in texts[:_MOST_LINES]:
        yield from _wrapped(text, "  ")
    if len(texts) > _MOST_LINES:
        yield f"  and {len(texts) - _MOST_LINES:,} more, which --json lists"


def _lines(report: Entry) -> Iterator[str]:
    yield from _wrapped(_headline(report))
    for secret in report["secrets"]:
        yield from ("", *_wrapped(_secret_sentence(secret, report["proof"], bool(report.get("unread")))))
    shown: list[Entry] = []
    for title, members in groupby(report["statements"], _title):
        entries = list(members)
        shown += entries[:_MOST_LINES]
        yield from ("", title, *_table(entries[:_MOST_LINES]))
        if len(entries) > _MOST_LINES:
            yield f"  and {len(entries) - _MOST_LINES:,} more, which --json lists"
    if unread := report.get("unread"):
        yield from ("", "Not understood, so any figure could be in there", *_items(unread))
    notes = [*_assumptions(shown), *report["notes"]]
    yield from ("", *(line for note in notes for line in _wrapped(note))) if notes else ()
    if "cleaned" in report:
        yield from _cleaned(report["cleaned"])
    yield from ("", *_wrapped(_NOT_SAFE))


def _headline(report: Entry) -> str:
    subject = f"This {_SUBJECTS.get(report['kind'], 'model')}"
    if report["proof"]:
        hidden = " and ".join(report["protected"]) or "the protected figure"
        headline = (
            f"{subject} is under a proof. Its figures are the equalized rows', and not the table's: they would be "
            f"the same wherever {hidden} lay in its band. The proof covers no other figure."
        )
        if any(each["figure"] == "stored rows" for each in report["statements"]):
            return f"{headline} However, the model stores real training rows, which whoever has it can read."
        return headline
    figures = sum(each["figure"] not in ("categories", "seed") for each in report["statements"])
    if not figures and report.get("unread"):
        return f"{subject} has parts that scan does not understand, so it cannot tell what they give away."
    if not figures:
        return f"{subject} states no count, share or mean of its training rows."
    rows = "" if report["rows"] is None else f"{report['rows']:,} "
    return f"{subject} states {figures:,} {'figures' if figures > 1 else 'figure'} of its {rows}training rows."


def _secret_sentence(secret: Entry, proof: bool, unread: bool) -> str:
    subject = f"{secret['secret']}, of the label" if secret["label"] else secret["secret"]
    if secret["certainty"] is None and unread:
        return f"{subject}: scan did not find this {secret['figure']}, but it may be in the parts that were not read."
    if secret["certainty"] is None:
        return f"{subject}: the model does not state this {secret['figure']}."
    known = {"exact": "is", "bound": "lies within", "estimate": "is estimated at"}[secret["certainty"]]
    rows = " of the equalized rows" if proof else ""
    value = _value(secret)
    if secret["certainty"] == "estimate" and secret["figure"] == "share":
        value = f"about {(secret['low'] + secret['high']) / 2:.0%} ({value})"
    sentence = f"{subject}: the {secret['figure']}{rows} {known} {value}, from {secret['where']}"
    sentence += f", if {' and '.join(secret['assumes'])}." if secret["assumes"] else "."
    return f"{sentence} The proof does not cover it." if proof and not secret["proof"] else sentence


def _title(entry: Entry) -> str:
    return "The label inside groups" if entry["within"] else _TITLES[entry["figure"]]


def _table(entries: Sequence[Entry]) -> Iterator[str]:
    rows = [
        (_cut(_name(each), 44), _value(each), each["certainty"] + ("*" if each["assumes"] else ""), each["where"])
        for each in entries
    ]
    widths = [max(len(row[place]) for row in rows) for place in range(3)]
    for entry, (name, value, certainty, where) in zip(entries, rows, strict=True):
        if entry["figure"] == "categories":
            yield f"  {name:<{widths[0]}}  {_cut(value, _WIDTH - 4 - widths[0])}"
        elif entry["figure"] in ("seed", "stored rows"):
            yield f"  {value:<{widths[1]}}  {where}"
        else:
            yield f"  {name:<{widths[0]}}  {value:<{widths[1]}}  {certainty:<{widths[2]}}  {where}"


def _cut(text: str, most: int) -> str:
    return shown if len(shown := printable(text)) <= most else shown[: most - 3] + "..."


def _name(entry: Entry) -> str:
    figure = entry["figure"]
    if not figure.startswith(("label", "weighted", "rows")):
        return str(entry["of"] or entry["column"])
    name = f"rate of class {entry['of']}" if figure == "label rate" and entry["of"] else figure
    if entry["column"]:
        name += f" ({entry['column']})"
    return f"{entry['within']}: {name}" if entry["within"] else name


def _value(entry: Entry) -> str:
    low, high = entry["low"], entry["high"]
    if "names" in entry:
        return printable(", ".join(entry["names"][:40]))
    if low is None:
        return {"seed": "a generator's state", "categories": ""}.get(entry["figure"], "some")
    if entry["figure"] == "seed":
        return str(low)
    if high is None:
        return f"at least {low:,.0f}"
    if entry["figure"] in ("rows", "stored rows"):
        return f"{low:,.0f}" if low == high else f"{low:,.0f} to {high:,.0f}"
    if entry["figure"] == "range":
        return f"{low:.6g} to {high:.6g}"
    scale, unit = (100, "%") if entry["figure"] in ("share", "label rate") else (1, "")
    if entry["certainty"] == "exact" or low == high:
        return f"{scale * (low + high) / 2:.{4 if unit else 6}g}{unit}"
    # Rounded outward, so that what is shown holds too.
    digits = min(max(1 if unit else 0, 1 - math.floor(math.log10(min(scale * (high - low), 1e300))) - bool(unit)), 6)
    ends = (
        rounded(round(scale * end * 10**digits, 6)) / 10**digits
        for rounded, end in ((math.floor, low), (math.ceil, high))
    )
    return " to ".join(f"{end:.{digits}f}{unit}" for end in ends) if max(-low, high) < 1e15 else f"{low:g} to {high:g}"


def _assumptions(entries: Sequence[Entry]) -> list[str]:
    """The same assumption about many columns is said once."""
    texts: Counter[str] = Counter()
    for entry in entries:
        names = [name for name in (entry["column"], re.split("[<>=]", entry["within"] or "")[0]) if name]
        for text in entry["assumes"]:
            texts[re.sub(rf"(?<!\S){re.escape(names[0])}(?!\S)", "the column", text, count=1) if names else text] += 1
    return [f"* If {'; or if '.join(texts)}."] if texts else []


def _cleaned(cleaned: Entry) -> Iterator[str]:
    if cleaned.get("compared", True):
        outcome = f"Wrote {cleaned['file']}, which predicts the same as the original on made-up rows."
    else:
        outcome = (
            f"Wrote {cleaned['file']}. Compare its predictions with the original's yourself. "
            f"jaxcpi could not, because {cleaned['not_compared_because']}."
        )
    yield from ("", *_wrapped(outcome))
    left = Counter(_title(each) for each in cleaned["statements"])
    found = [f"{title} ({count:,}), which a scan of it lists." for title, count in left.items()]
    answers = ["Its answers, which are the same as before and can still leak."]
    parts = {
        "Removed": cleaned["removed"],
        "Remains": [*found, *cleaned["remains"], *answers],
        "Not understood, and left as it was": cleaned.get("unread"),
        "Stops working": cleaned["stops"],
    }
    for title, items in parts.items():
        yield from (title, *(line for item in items for line in _wrapped(item, "  "))) if items else ()
