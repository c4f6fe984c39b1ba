"""Made-up values of an input, on which a cleaned model is compared with its original."""

import re

import numpy as np

from jaxcpi.formats.statement import DEVIATION, MEAN, RANGE, SHARE, ScanResult

_CUT = re.compile(r"[<>]=?(-?[\d.]+(?:e[-+]?\d+)?)$")


class ValueMaker:
    """Around the means, ranges and thresholds that the model states, since that is where it is used."""

    def __init__(self, found: ScanResult) -> None:
        self._generator, self._categories = np.random.default_rng(0), found.inputs
        self._spreads: dict[str | None, tuple[float, float]] = {}
        sound = [each for each in found.statements if each.is_sound and each.low is not None]
        deviations = {each.column: each.low or 0 for each in sound if each.figure == DEVIATION}
        for each in sound:
            if each.figure == MEAN:
                self._spreads[each.column] = (each.low or 0, deviations.get(each.column, 1))
            elif each.figure == RANGE:
                self._spreads.setdefault(each.column, ((each.low or 0) + each.width / 2, each.width / 3))
            elif each.figure == SHARE and (cut := _CUT.search(each.of or "")):
                self._spreads.setdefault(each.column, (float(cut[1]), abs(float(cut[1])) / 2 + 0.5))

    def numbers(self, name: str, count: int) -> np.ndarray:
        if categories := self._categories.get(name):
            return self._generator.choice(np.array(categories, float), count)
        return self._generator.normal(*self._spreads.get(name, (0, 1)), count)

    def texts(self, name: str, count: int, otherwise: list[str]) -> np.ndarray:
        return self._generator.choice(np.array(self._categories.get(name) or otherwise or [""], object), count)
