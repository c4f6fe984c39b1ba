"""How well a model does its task, and what protecting it cost, in plain words."""

from jaxcpi.report.text import Report

MEASURES = {"auc": "task AUC", "r2": "R²", "accuracy": "accuracy"}
_WEAK_AUC, _WEAK_GAIN, _WEAK_R2 = 0.75, 0.05, 0.05
_BEHIND = 0.02


def measure_of(utility: Report) -> str:
    """The key that models are compared by."""
    return next((key for key in MEASURES if utility.get(key) is not None), "rmse")


def measure_name(utility: Report) -> str:
    return MEASURES.get(measure_of(utility), "RMSE")


def utility_score(utility: Report) -> float:
    return float(utility[measure_of(utility)])


def quantity(value: float | None) -> str:
    return "–" if value is None else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def priced(report: Report) -> Report | None:
    """The shared model's own figures, where they were measured against one on all the rows."""
    model = report.get("model")
    return model if model and "cost" in model else None


def beside_a_constant(utility: Report) -> str:
    if utility.get("rmse") is not None:
        error, constant = quantity(utility["rmse"]), quantity(utility["mean_rmse"])
        return f"Its RMSE is {error}, where always answering the mean scores {constant}."
    return (
        f"Its accuracy is {utility['accuracy']:.1%}, where always giving the most common answer scores "
        f"{utility['majority_accuracy']:.1%}."
    )


def utility_sentence(report: Report) -> str:
    if model := priced(report):
        return (
            f"Protection costs {cost_text(model['cost'][0])}: {utility_score(model['utility']):.3f}, against "
            f"{utility_score(model['unprotected']):.3f} for the same model on all the rows. "
            f"{beside_a_constant(model['utility'])} The shared model has {model['rows']:,} of the table's "
            f"{report['data']['rows']:,} rows."
        )
    utility, before = report["utility"], report["undefended"]["utility"]
    if (measure := measure_of(utility)) not in ("auc", "r2"):
        return beside_a_constant(utility).replace("Its", "At its task, the model's", 1)
    change = "" if report["defense"] == "none" else f", against {before[measure]:.3f} without the defense"
    name = "AUC" if measure == "auc" else "R²"
    return f"At its task, the model has an {name} of {utility[measure]:.3f}{change}. {beside_a_constant(utility)}"


def cost_text(cost: Report) -> str:
    value, low, high = (f"{each:z.3f}" for each in (cost["value"], *cost["interval"]))
    return f"{value} ({low} to {high}) of {MEASURES[cost['measure']]}"


def dearest_group(report: Report) -> list[str]:
    """A sentence if some group surely pays more than the headline says."""
    overall, *groups = (priced(report) or {}).get("cost") or [{}]
    dear = [cost for cost in groups if cost["interval"][0] > max(overall["value"], 0) and cost["value"] > 0.01]
    return [
        f"For rows with {cost['group']}, protection costs more: {cost_text(cost)}.".replace("rows with the ", "the ", 1)
        for cost in sorted(dear, key=lambda cost: -cost["value"])[:1]
    ]


def weakness(report: Report) -> list[str]:
    """A warning where the audited models, or the shared one, have learned too little."""
    model, baseline = priced(report), report.get("baseline")
    # The baseline shares its test rows with the audited models. The shared model's other rows may just be harder.
    if model and (fault := _fault(model["utility"], baseline if _is_behind(report["utility"], baseline) else None)):
        advice = "The columns may say little about the label"
        if fault.endswith("common answer"):
            advice = "If one class is rare, judge it by its AUC. Otherwise the columns may say little about the label"
        if not report["settings"].get("estimator"):
            advice = "Try a stronger one, such as boosted trees, with --estimator"
        return [f"Warning: the protected model {fault}. {advice}."]
    if not report["proof"] and (fault := _fault(report["undefended"]["utility"], baseline)):
        moral = (
            "A better one may leak more" if report["verdict"] == "leaks" else "The verdict says little of a better one"
        )
        return [f"Warning: the audited model {fault}. {moral}."]
    return []


def _is_behind(utility: Report, baseline: Report | None) -> bool:
    if not baseline or not measure_of(baseline) == measure_of(utility) != "rmse":
        return False
    return utility_score(utility) < utility_score(baseline) - _BEHIND


def _fault(utility: Report, baseline: Report | None) -> str | None:
    if utility.get("rmse") is not None:
        if (utility["r2"] or 0) < _WEAK_R2:
            return "barely beats always answering the mean" if (utility["r2"] or 0) > 0 else "does not beat the mean"
    elif (gain := utility["accuracy"] - utility["majority_accuracy"]) < _WEAK_GAIN and (
        utility["auc"] or 0
    ) < _WEAK_AUC:
        return f"{'barely beats' if gain > 0 else 'does not beat'} always giving the most common answer"
    if baseline and _is_behind(utility, baseline):
        figures = f"{measure_name(utility)} {utility_score(utility):.3f} against {utility_score(baseline):.3f}"
        return f"is worse than a plain linear one ({figures})"
    return None
