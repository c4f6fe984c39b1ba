"""The command, or the call, that repeats a study."""

import shlex
from collections.abc import Iterator
from typing import Any

from jaxcpi.report.text import Report

_SIZES = ("shadows", "selection", "victims", "tolerance", "seed")


def rerun_text(report: Report) -> str:
    """A model that was given as an object has no flag, so its study is repeated from Python."""
    arguments = _arguments(report)
    settings = report["settings"]
    given = [settings.get("own"), *(name for name in ("optimizer", "start") if settings.get(name))]
    objects = {name: "..." for name in (*given, "defense" * (report["defense"] == "custom")) if name}
    if not objects:
        return shlex.join(["jaxcpi", report["command"], "DATA", *_flags(arguments)])
    if reading := arguments.pop("reading", None):
        objects["reading"] = f"jaxcpi.ReadOptions(**{reading!r})"
    written = {name: repr(value) for name, value in arguments.items()} | objects
    return f"jaxcpi.{report['command']}(data, {', '.join(f'{name}={text}' for name, text in written.items())})"


def _arguments(report: Report) -> dict[str, Any]:
    settings, findings = report["settings"], report["secrets"]
    band = findings[0]["band"]
    asked = [finding.get("asked", {"secret": finding["secret"], "within": None}) for finding in findings]
    arguments = {"label": report["data"]["label"], "secret": [each["secret"] for each in asked]}
    if any(each["within"] for each in asked):
        arguments["within"] = [each["within"] for each in asked]
    if settings.get("task") == "regression":
        arguments["task"] = "regression"
    if band["worlds"]:
        arguments["worlds"] = band["worlds"]
    else:
        arguments["between"] = [[finding["band"]["low"], finding["band"]["high"]] for finding in findings]
    if len(findings) == 1 and [round(2 * cut - band["low"] - band["high"], 9) for cut in band["thresholds"]] != [0]:
        arguments["thresholds"] = band["thresholds"]
    if not report.get("auto", len(report.get("tried", ())) > 1):
        changed = {name: value for name, value in report["defense_settings"].items() if value is not None}
        arguments |= {"defense": report["defense"], "defense_settings": changed}
    if "trained" in report:
        arguments["model"] = report["trained"]["file"]
    training = ("estimator",) if settings.get("estimator") else ("hidden", "epochs", "batch_size", "learning_rate")
    names = (
        "drop",
        "weight",
        "offset",
        "id",
        "across",
        "known_rows",
        "poison",
        "allow_different",
        "prior",
        "test",
        "max_cost",
        "after",
        "access",
        "known_seed",
        "quick",
        "rows",
        *training,
        *_SIZES,
        "reading",
    )
    arguments |= {name: settings.get(name) for name in names} | settings.get("given", {})
    for name, flag in (("file", "model"), ("train", "train")):
        arguments |= {flag: settings[name], "estimator": None} if settings.get(name) else {}
    arguments |= {"estimator": None} if settings.get("own") == "train" else {}
    return {
        name: value for name, value in arguments.items() if value or name == "seed" or (name, value) == ("hidden", [])
    }


def _flags(arguments: dict[str, Any]) -> Iterator[str]:
    for name, value in (arguments | arguments.get("reading", {})).items():
        flag = "--" + {"defense_settings": "set", "kinds": "kind"}.get(name, name).removesuffix("_").replace("_", "-")
        if name in ("reading", "within"):
            continue
        if name == "secret":
            for secret, group in zip(value, arguments.get("within", [None] * len(value)), strict=True):
                yield from _flags({"secret_": secret} | ({"within_": group} if group else {}))
        elif isinstance(value, bool):
            yield flag if value else f"--no-{name}"
        elif name == "between":
            yield from (str(word) for band in value for word in (flag, *band))
        elif name in ("worlds", "thresholds", "hidden"):
            yield from (flag, *map(str, value or [0]))
        else:
            for each in _values(name, value):
                # After a space, a value that starts with a dash would be taken for a flag.
                yield from [f"{flag}={each}"] if each.startswith("-") else [flag, each]


def _values(name: str, value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{key}={item}" for key, item in value.items()]
    if isinstance(value, list):
        return [",".join(value)] if name == "columns" else list(map(str, value))
    return ["tab" if (name, value) == ("separator", "\t") else str(value)]
