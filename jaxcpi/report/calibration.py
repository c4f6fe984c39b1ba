"""What protection costs besides ranking, in plain words: calibration, decisions, and the direction of each input."""

from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from jaxcpi.report.plots import DEFENDED, INK, UNDEFENDED, plot
from jaxcpi.report.text import Report
from jaxcpi.report.utility import cost_text, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGE_GAP = 0.1
"""Between the two models' mean predictions, as a share of the unprotected one's."""
_LARGE_LOSS = 0.05
_MANY_DECISIONS, _MUCH_RECALL = 0.05, 0.1
_MOST_NAMED = 5


def measured(report: Report) -> Report | None:
    """The shared model's record, if it has the whole cost. Reports of earlier releases do not."""
    model = report.get("model")
    return model if model and "calibration" in model else None


def level(report: Report, value: float) -> str:
    return f"{value:.1%}" if report["data"]["classes"] else quantity(value)


def predicted(report: Report) -> str:
    """What calibration speaks of."""
    label, classes = report["data"]["label"], report["model"]["positive_classes"]
    return f"probability of {label}={','.join(classes)}" if classes else f"prediction of {label}"


def method_sentence(model: Report) -> str:
    if model["measured_on"] == "test":
        return (
            "The shared file itself was loaded and scored on your test table, beside the same kind of model trained on "
            "all the rows. The cost's 95% interval covers the sampling of the test table."
        )
    return (
        f"A part of the table was held out {model['repeats']} times. Each time, one protected and one unprotected "
        "model were trained on the rest and scored on that part. The shared model was then made in the same way from "
        "the whole table. The cost's 95% interval covers the sampling of the held-out rows and the variation between "
        "training runs."
    )


def prior_sentences(report: Report) -> list[str]:
    model = measured(report)
    if model is None or not (shift := model["prior"]):
        return []
    values = " and ".join(_prior_text(each) for each in shift["priors"])
    if not shift["applied"]:
        return [
            f"Warning: this kind of model has no intercept that jaxcpi can move, so it is not calibrated to {values}. "
            "It assumes the mix of the selected rows, and its card tells the buyer how to correct that."
        ]
    if shift["class_weighted"]:
        return [f"The model weighs its classes, so it keeps the scale that it would have at the prior of {values}."]
    return [
        f"The shared model is calibrated to the public prior of {values}. Its card states that, and gives "
        "the buyer code that moves the model to their own figure. Set another prior with --prior."
    ]


def _prior_text(prior: Report) -> str:
    value = quantity(prior["prior"]) if prior["secret"].startswith("mean(") else f"{100 * prior['prior']:.3g}%"
    return f"{value} for {prior['secret']}"


def large_costs(report: Report) -> list[str]:
    """Whatever a buyer would notice. These sentences go on the first screen."""
    if (model := measured(report)) is None:
        return []
    new, old, lines = model["calibration"], model["unprotected"]["calibration"], []
    if report.get("over_max_cost"):
        lines.append(f"The cost, {cost_text(model['cost'][0])}, is above --max-cost {report['max_cost']:g}.")
    scale = abs(old["mean_prediction"]) if report["data"]["classes"] else model["unprotected"]["mean_rmse"]
    if abs(new["mean_prediction"] - old["mean_prediction"]) > _LARGE_GAP * min(
        scale, abs(old["mean_prediction"]) or scale
    ):
        lines.append(
            f"The protected model's mean {predicted(report)} is {level(report, new['mean_prediction'])}, against "
            f"{level(report, old['mean_prediction'])} for the unprotected one and "
            f"{level(report, new['observed_rate'])} observed."
        )
    if new["log_loss"] is not None and new["log_loss"] > (1 + _LARGE_LOSS) * old["log_loss"]:
        lines.append(f"Log loss rises from {old['log_loss']:.3f} to {new['log_loss']:.3f}.")
    if large := [each for each in model["decisions"] if _is_large(each)]:
        worst = max(large, key=lambda each: each["changed"])
        before, after = (f"{each or 0:.0%}" for each in worst["recall"])
        recall = "" if before == after else f", and recall goes from {before} to {after}"
        lines.append(
            f"At a cut-off of {100 * worst['cut_off']:.3g}%, {worst['changed']:.1%} of decisions change{recall}."
        )
    if names := [each["input"] for each in model["reversed_inputs"]]:
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        lines.append(f"Protection reverses the effect of these inputs: {', '.join(names[:_MOST_NAMED])}{more}.")
    return lines


def _is_large(decision: Report) -> bool:
    before, after = decision["recall"]
    return bool(decision["changed"] > _MANY_DECISIONS or (before is not None and abs(before - after) > _MUCH_RECALL))


def calibration_plot(report: Report) -> Markup:
    model, is_rate = report["model"], bool(report["data"]["classes"])
    curves = [np.array(each["calibration"]["curve"], float) for each in (model["unprotected"], model)]

    def draw(axes: "Axes") -> None:
        from matplotlib.ticker import PercentFormatter

        ends = [min(0.0, np.min(curves)) if is_rate else np.min(curves), np.max(curves)]
        axes.plot(ends, ends, color=INK, linewidth=0.8)
        for curve, name, color in zip(curves, ("Unprotected", "Protected"), (UNDEFENDED, DEFENDED), strict=True):
            axes.plot(*curve.T, "o-", color=color, markersize=3.4, linewidth=1, label=name)
        axes.set(xlabel="Mean prediction", ylabel="Observed rate" if is_rate else "Observed mean")
        if is_rate:
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter(PercentFormatter(1))
        axes.legend(loc="upper left")

    return plot(draw, "The observed outcome against the mean prediction, for each tenth of the rows", (4.0, 3.0))
