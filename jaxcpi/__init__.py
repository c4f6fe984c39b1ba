"""Find out whether a model gives away a confidential figure about its training data, and get one that does not.

Importing this package loads nothing heavy and changes no setting. Each name is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcpi.legacy_imports import keep_old_names

if TYPE_CHECKING:
    from jaxcpi.api.audit import audit
    from jaxcpi.api.compare import compare
    from jaxcpi.api.equalize import equalize
    from jaxcpi.api.extract import Answers, Extraction, OracleError, extract
    from jaxcpi.api.protect import protect
    from jaxcpi.api.result import Result
    from jaxcpi.api.runtime import speed_up
    from jaxcpi.api.scan import scan
    from jaxcpi.api.shadows import shadows
    from jaxcpi.api.survey import survey
    from jaxcpi.defenses.race import race, race_init, race_step
    from jaxcpi.errors import InputError
    from jaxcpi.fleet.fleet import train_fleet
    from jaxcpi.fleet.influence.approximate import Approximation
    from jaxcpi.fleet.influence.step import Solver, hvp, influence
    from jaxcpi.fleet.recipe import Defense
    from jaxcpi.formats.flax.fleet import Fleet, load_fleet
    from jaxcpi.study.inspect import inspect
    from jaxcpi.study.predict import predict
    from jaxcpi.study.shadows.attack import FittedAttack, fit_attack
    from jaxcpi.tables.options import ReadOptions

__version__ = "0.1.0"

keep_old_names()

_HOMES = {
    "Answers": "api.extract",
    "Approximation": "fleet.influence.approximate",
    "Defense": "fleet.recipe",
    "Extraction": "api.extract",
    "FittedAttack": "study.shadows.attack",
    "Fleet": "formats.flax.fleet",
    "InputError": "errors",
    "OracleError": "api.extract",
    "ReadOptions": "tables.options",
    "Result": "api.result",
    "Solver": "fleet.influence.step",
    "audit": "api.audit",
    "compare": "api.compare",
    "equalize": "api.equalize",
    "extract": "api.extract",
    "fit_attack": "study.shadows.attack",
    "hvp": "fleet.influence.step",
    "influence": "fleet.influence.step",
    "inspect": "study.inspect",
    "load_fleet": "formats.flax.fleet",
    "predict": "study.predict",
    "protect": "api.protect",
    "race": "defenses.race",
    "race_init": "defenses.race",
    "race_step": "defenses.race",
    "scan": "api.scan",
    "shadows": "api.shadows",
    "speed_up": "api.runtime",
    "survey": "api.survey",
    "train_fleet": "fleet.fleet",
}

__all__ = [
    "Answers",
    "Approximation",
    "Defense",
    "Extraction",
    "FittedAttack",
    "Fleet",
    "InputError",
    "OracleError",
    "ReadOptions",
    "Result",
    "Solver",
    "audit",
    "compare",
    "equalize",
    "extract",
    "fit_attack",
    "hvp",
    "influence",
    "inspect",
    "load_fleet",
    "predict",
    "protect",
    "race",
    "race_init",
    "race_step",
    "scan",
    "shadows",
    "speed_up",
    "survey",
    "train_fleet",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcpi' has no attribute {name!r}")
    return getattr(import_module(f"jaxcpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
