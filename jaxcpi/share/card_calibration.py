"""The model card's section on calibration: which rate the model assumes, and code that moves it to the buyer's own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

_RATE = '''\
```python
import numpy as np


def at_your_rate(probabilities, your_rate):
    """Takes [rows, classes]. With two classes, it also takes the second class's probabilities alone."""
    given = np.asarray(probabilities, float)
    table = given if given.ndim == 2 else np.column_stack([1 - given, given])
    assumed, counted = {assumed!r}, np.array({counted!r})
    table = table * np.where(counted, your_rate / assumed, (1 - your_rate) / (1 - assumed))
    table /= table.sum(axis=1, keepdims=True)
    return table if given.ndim == 2 else table[:, 1]
```'''
_MEAN = '''\
```python
import numpy as np


def at_your_mean(predictions, your_mean):
    """Takes the predictions for many rows that are typical of yours, and the label's mean among such rows."""
    return {moved}
```'''


def calibration_lines(shift: Mapping[str, Any], classes: Sequence[str], code: Callable[[str], str]) -> list[str]:
    """``shift`` has the fields of a ``PriorShift``. ``code`` sets the owner's text so that it stays text."""
    priors, key = shift["priors"], "prior" if shift["applied"] else "assumed"
    lines = []
    for each in priors:
        value = f"{each[key]:,.4g}" if each["secret"].startswith("mean(") else f"{100 * each[key]:.3g}%"
        source = "a public figure" if shift["applied"] else "its value in the selected rows"
        lines += [
            f"The model assumes that {code(each['figure'])} is {value}. That is {source}, and not the owner's own.",
            "",
        ]
    if shift["class_weighted"]:
        return [
            *lines,
            "Like the model that it replaces, it weighs its classes unequally. Its scores are on the scale that such a "
            "model has at this rate, so they rank rows but are not calibrated probabilities.",
        ]
    if not classes:
        moved = "* your_mean / np.mean(predictions)" if shift["log_link"] else "+ your_mean - np.mean(predictions)"
        return [
            *lines,
            "If your own mean differs, correct the predictions:",
            "",
            _MEAN.format(moved=f"np.asarray(predictions) {moved}"),
        ]
    if not priors[0]["classes"]:
        return lines[:-1]
    counted = [name in priors[0]["classes"] for name in classes]
    which = f" of {code(priors[0]['secret'])}" if len(priors) > 1 else ""
    return [
        *lines,
        f"If your own rate{which} differs, correct the probabilities before you use them. This is "
        "Bayes' rule for a change of prior, and it keeps the ranking of rows:",
        "",
        _RATE.format(assumed=float(f"{priors[0]['assumed']:.4g}"), counted=counted),
    ]
