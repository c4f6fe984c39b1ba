"""The registry of defenses. It imports none of them, so it can be read without loading JAX.

A defense's module has a frozen dataclass ``Settings``, and ``build(key, arena, settings) -> (Defense, details)``, where
``details`` is a dict of plain values for the report. A defense with a proof also has a ``PROOF``.
"""

from collections.abc import Mapping
from dataclasses import fields
from difflib import get_close_matches
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

from jaxcpi.errors import InputError


class DefenseEntry(NamedTuple):
    module: str
    summary: str
    strength: str | None = None
    """The setting that ``--strength`` sets."""
    sweep: tuple[float, ...] = ()
    """The strengths that ``compare`` tries."""
    proof: bool = False
    """Whether the training set has the same distribution at every rate in the band."""
    needs_network: bool = False
    forms: tuple[str, ...] = ()
    """Values of the setting ``form`` that ``compare`` tries besides the default."""
    on_request: bool = False
    """Whether ``compare`` runs it only when it is named: it is very slow, or gives no model to share."""
    learns: bool = False
    """Whether it learns from the owner's rows. An audit then keeps those rows away from the attacker."""
    needs_classes: bool = False

    def strengths(self, quick: bool) -> tuple[float, ...]:
        """The strengths to compare. A quick comparison takes every third, which is the first and last of four."""
        return self.sweep[::3] if quick else self.sweep


_network = partial(DefenseEntry, needs_network=True)
_learned = partial(DefenseEntry, needs_network=True, learns=True)
_FIFTHS = (0.2, 0.4, 0.6, 0.8)

DEFENSES = {
    "none": DefenseEntry("none", "No defense"),
    "equalize": DefenseEntry("equalize", "Train on rows whose mix is the same at every rate in the band", proof=True),
    "dshare": _learned(
        "dshare", "An arms race against a simulated attacker", "trade_off", (0.1, 0.3, 0.5, 0.7), forms=("fleet",)
    ),
    "noisy-label": DefenseEntry(
        "noisy_label", "Flip a share of the labels", "share", (0.1, 0.2, 0.3, 0.4), needs_classes=True
    ),
    "dp-sgd": _network("dp_sgd", "Clip each row's gradient and add noise", "epsilon", (0.1, 0.5, 1.0, 2.0)),
    "resample": DefenseEntry("resample", "Drop a share of the group's rows", "share", _FIFTHS),
    "unlearn": _learned("unlearn", "Move the weights until one adversary cannot tell"),
    "adversarial": _learned("adversarial", "Train against a fixed attacker", "trade_off", _FIFTHS),
    "adversarial-plus": _learned("adversarial_plus", "Train against an attacker who refits", "trade_off", _FIFTHS),
    "laplace": DefenseEntry(
        "laplace", "Add Laplace noise to the answers", "epsilon", (2.0, 8.0), on_request=True, needs_classes=True
    ),
    "gaussian-noise": DefenseEntry("gaussian_noise", "Add Gaussian noise to the inputs", "scale", (0.1, 0.5)),
    "salt-and-pepper": DefenseEntry(
        "salt_and_pepper", "Set a share of the inputs to their extremes", "share", (0.05, 0.2)
    ),
    "mirror": DefenseEntry("mirror", "Mirror images"),
    "mondrian": DefenseEntry("mondrian", "Make the rows k-anonymous", "k", (10, 100)),
    "censor": DefenseEntry("censor", "Blank a column"),
    "ctgan": DefenseEntry("ctgan", "Train on synthetic rows from CTGAN", on_request=True, needs_classes=True),
}


def check_name(name: str) -> str:
    if name not in DEFENSES:
        near = get_close_matches(str(name), DEFENSES, 1)
        hint = f"Did you mean {near[0]}?" if near else f"The defenses are {', '.join(DEFENSES)}."
        raise InputError(f"There is no defense {name!r}. {hint}")
    return name


def load_defense(name: str) -> ModuleType:
    return import_module(f"jaxcpi.defenses.{DEFENSES[check_name(name)].module}")


def defense_settings(name: str, strength: float | None = None, changes: Mapping[str, Any] | None = None) -> Any:
    """The defense's checked settings. Values may be text, as they come from the command line."""
    kind = load_defense(name).Settings
    given = {key.replace("-", "_"): value for key, value in (changes or {}).items()}
    if strength is not None:
        if (field := DEFENSES[name].strength) is None:
            raise InputError(f"The defense {name} has no strength to set.")
        given[field] = strength
    defaults = {field.name: field.default for field in fields(kind)}
    if unknown := sorted(set(given) - set(defaults)):
        known = f"Its settings are {', '.join(defaults)}." if defaults else "It has no settings."
        raise InputError(f"The defense {name} has no setting {unknown[0]!r}. {known}")
    return kind(**{key: _convert(key, value, defaults[key]) for key, value in given.items()})


def _convert(name: str, value: Any, default: Any) -> Any:
    """Read ``value`` as the type of ``default``. A default of None stands for an optional number."""
    if value is None and default is None:
        return None
    kind, text = float if default is None else type(default), str(value).strip()
    try:
        if kind is bool:
            return {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}[text.lower()]
        if kind in (int, float):
            number = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
            if number - number != 0 or kind(number) != number:
                raise ValueError(text)
            return kind(number)
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        raise InputError(f"The setting {name} takes {wanted}, not {text!r}.") from None
    return value
