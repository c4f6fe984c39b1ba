"""A report as text for a terminal."""

import textwrap
from collections.abc import Iterator, Sequence

from jaxcpi.report.advice import cautions, next_step, warnings
from jaxcpi.report.checks import proof_check_sentences, scored_on
from jaxcpi.report.model_file import file_findings, file_verdict
from jaxcpi.report.sentences import causes, error_sentence, is_proved, sizes_of, verdict_sentence, worst_first
from jaxcpi.report.text import Report, printable
from jaxcpi.report.utility import measure_name, utility_score, utility_sentence

_WIDTH = 100


def summary(report: Report) -> str:
    return "\n".join(printable(line).rstrip() for line in _lines(report))


def wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text), _WIDTH, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    return ("  " + "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)


def auc_text(score: Report) -> str:
    low, high = score["auc_interval"]
    return f"{score['auc']:.2f} ({low:.2f} to {high:.2f})"


def _lines(report: Report) -> Iterator[str]:
    pairs_worst_first = worst_first(report)
    if settled := file_verdict(report):
        yield from (*wrapped(": ".join(settled)), "", "Apart from that, the attacks on answers found this:")
    for finding, _ in pairs_worst_first:
        sentences = (verdict_sentence(report, finding), *causes(report, finding), error_sentence(finding))
        yield from (*(line for sentence in sentences for line in wrapped(sentence)), "")
    if in_file := file_findings(report):
        yield from (*(line for sentence in in_file for line in wrapped(sentence)), "")
    yield from (*(line for sentence in (utility_sentence(report), *warnings(report)) for line in wrapped(sentence)), "")
    for finding, control in pairs_worst_first:
        if is_proved(report, finding):  # The attacks only check the code, so their table is left to the page.
            before, after = auc_text(control["leak"]), auc_text(finding["leak"])
            yield f"Attack AUC on {finding['secret']}: {before} before, {after} after. 0.5 is a coin flip."
            if finding["verdict"] == "inconclusive":
                yield "That interval is wide because few models were attacked. The protection rests on the proof."
            yield from wrapped(" ".join(proof_check_sentences(report, finding)))
            continue
        yield f"Attack AUC on {finding['secret']}, over {scored_on(finding['leak'])} (0.5 is a coin flip):"
        yield from (*aligned(_attack_rows(report, finding, control)), "")
        if len(sizes := sizes_of(report, finding)) > 1:
            rows = [[f"{each['rows']:,}", auc_text(each), each["verdict"]] for each in sizes]
            yield from ("By the size of the models:", *aligned([["rows", "attack AUC", "verdict"], *rows]), "")
    if is_proved(report, pairs_worst_first[-1][0]):
        yield ""
    if len(report.get("tried", ())) > 1:
        rows = [
            [o["defense"], o["verdict"], auc_text(o["leak"]), f"{utility_score(o['utility']):.3f}"]
            for o in report["tried"]
        ]
        yield from (
            "Defenses that were tried:",
            *aligned([["defense", "verdict", "attack AUC", measure_name(report["utility"])], *rows]),
            "",
        )
    for caution in cautions(report):
        yield from wrapped(f"Note: {caution}", "  ")
    yield from wrapped(f"Next: {next_step(report)}", "  ")
    yield f"Seed: {report['settings']['seed']}"


def _attack_rows(report: Report, finding: Report, control: Report) -> list[list[str]]:
    def by_name(of: Report, informed: bool) -> dict[str, str]:
        return {score["attack"]: auc_text(score) for score in of["attacks"] if score["informed"] == informed}

    columns = {"undefended": by_name(control, True)}
    if report["defense"] != "none":
        columns |= {"unaware attacker": by_name(finding, False), "informed attacker": by_name(finding, True)}
    leak = finding["leak"]
    rows = [["attack", *columns, ""]]
    for name in dict.fromkeys(name for column in reversed(columns.values()) for name in column):
        mark = "<- headline" + ("" if leak["informed"] else ", unaware") + ", read backward" * leak["flipped"]
        rows.append([name, *(column.get(name, "") for column in columns.values()), mark * (name == leak["attack"])])
    return rows


def before_and_after(report: Report) -> str:
    """The control's verdict, then the defended one's, without the tables."""
    lines = []
    for title, stage in (
        ("Before", {**report, **report["undefended"], "model": None}),
        (f"After {report['defense']}", report),
    ):
        finding = stage["secrets"][0]
        sentences = (verdict_sentence(stage, finding), error_sentence(finding), utility_sentence(stage))
        figures = f"Attack AUC {auc_text(finding['leak'])}, where 0.5 is a coin flip. Verdict: {finding['verdict']}"
        lines += [f"{title}:", *("  " + line for text in (*sentences, figures) for line in wrapped(text)), ""]
    return "\n".join(lines[:-1])
