"""What ``jaxcpi extract`` found, in words. The terminal and the page say the same."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import jaxcpi
from jaxcpi.report.document import FORMAT, plain

if TYPE_CHECKING:
    from jaxcpi.extraction.fidelity import ExtractionResult

_MOST_CLASSES_SHOWN = 20
CLASS_COLUMNS = ("Class", "Answers", "Scored rows", "Agreement")


def document(result: "ExtractionResult") -> dict[str, Any]:
    """The contents of ``report.json``."""
    top = {"format": FORMAT, "command": "extract", "agreement": result.headline and result.headline.agreement}
    rest = {"membership": result.membership and result.membership._asdict(), "version": jaxcpi.__version__}
    return dict(plain(top | asdict(result) | rest))


def headline(result: "ExtractionResult") -> str:
    if (found := result.headline) is None:
        return f"A copy was made from {result.queries:,} queries, but the pool left no row to score it on."
    return f"After {result.queries:,} queries, a copy gives the model's answer {found.agreement:.1%} of the time."


def findings(result: "ExtractionResult") -> Iterator[str]:
    if (found := result.headline) is not None:
        low, high = found.agreement_interval
        rows = "of your test rows, which the attacker never saw" if result.test else "of the queries, held out for that"
        yield f"It was scored on {found.rows:,} {rows} (95% interval: {low:.1%} to {high:.1%})."
        unclear = ", and the copy is not clearly better than that" if low <= found.majority_agreement else ""
        yield f"Always giving the model's most common answer would score {found.majority_agreement:.1%}{unclear}."
    if result.held_out and not result.test and result.prepared:
        yield "Those queries are sketches made from the pool. To score the copy on real data, give --test."
    if (test := result.test) is not None:
        if test.accuracy is not None:
            yield f"The copy's accuracy is {test.accuracy:.1%}, and the model's is {test.target_accuracy:.1%}."
        yield f"The KL divergence from the model's probabilities to the copy's is {test.kl_divergence:.3f}."
    if (attack := result.membership) is not None:
        yield (
            f"Training rows are told from test rows at AUC {attack.auc:.3f} through the copy, and at "
            f"{attack.target_auc:.3f} through the model (0.5 is guessing). "
            f"The two attacks decide alike on {attack.agreement:.1%} of the rows."
        )


def class_rows(result: "ExtractionResult") -> Iterator[tuple[str, str, str, str]]:
    found = result.headline
    for place, (name, answers) in enumerate(zip(result.classes, result.class_answers, strict=True)):
        rows, share = (found.class_rows[place], found.class_agreement[place]) if found else (0, None)
        yield name, f"{answers:,}", f"{rows:,}", "-" if share is None else f"{share:.1%}"


def method(result: "ExtractionResult") -> str:
    pool = "sketches made from the pool" if result.prepared else "the pool"
    return (
        f"Strategy {result.strategy} on {pool}, {result.replica} replica, budget {result.budget:,}, seed {result.seed}."
    )


def summary(result: "ExtractionResult") -> Iterator[str]:
    """The lines for a terminal."""
    yield from (headline(result), *findings(result), "")
    rows = [CLASS_COLUMNS, *class_rows(result)]
    width = min(40, max(len(row[0]) for row in rows))
    for name, *figures in rows[: 1 + _MOST_CLASSES_SHOWN]:
        yield f"{name:<{width}}" + "".join(f"{figure:>13}" for figure in figures)
    if (hidden := len(result.classes) - _MOST_CLASSES_SHOWN) > 0:
        yield f"... and {hidden:,} more in the report."
    yield from ("", method(result), *(f"Warning: {warning}" for warning in result.warnings))
