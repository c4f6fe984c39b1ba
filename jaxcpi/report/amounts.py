"""A secret's figure and its values in words: a share in percent, or a mean in its column's units."""

import math

from jaxcpi.report.text import Report, percent


def noun(finding: Report) -> str:
    return "mean" if finding["band"].get("unit") else "share"


def figure(finding: Report) -> str:
    return str(finding.get("figure") or f"the share of rows with {finding['secret']}")


def short_figure(finding: Report) -> str:
    return figure(finding).replace("of rows with ", "of ", 1)


def amount(value: float, finding: Report) -> str:
    """A mean gets the digits that tell a hundredth of its band."""
    band = finding["band"]
    if not band.get("unit"):
        return percent(value)
    text = f"{value:,.{_digits((band['high'] - band['low']) / 10)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def band_text(finding: Report) -> str:
    band = finding["band"]
    if band["worlds"]:
        return " or ".join(amount(world, finding) for world in band["worlds"])
    return f"between {amount(band['low'], finding)} and {amount(band['high'], finding)}"


def points(error: float, finding: Report) -> str:
    """An attacker's error, with more decimals where the band is narrow."""
    blind = finding["leak"]["blind_error_points"]
    return f"{error:,.{_digits(blind / 3) if noun(finding) == 'mean' else 1 + (blind < 3)}f}"


def error_unit(finding: Report) -> str:
    unit = finding["band"].get("unit")
    return f"in the units of {unit}" if unit else "percentage points"


def _digits(size: float) -> int:
    return max(0, 1 - math.floor(math.log10(size))) if size > 0 else 2
