"""The owner's own training code: ``function(rows, seed)``, which returns an object that predicts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError, OwnCodeError
from jaxcpi.formats.columns import Columns
from jaxcpi.formats.objects.walk import stored_in
from jaxcpi.tables.own import own_names
from jaxcpi.tables.spelling import listing
from jaxcpi.trainers.code_file import CodeFile
from jaxcpi.trainers.fitting import NO_ROLES, RowRoles
from jaxcpi.trainers.host import HostTrainer, host_trainer
from jaxcpi.trainers.input_forms import InputForm
from jaxcpi.trainers.registry import Training

_TRUST = (
    "All this holds only if your function uses nothing but the rows that it is given. jaxcpi has looked for the "
    "table's figures in the model and in what the function refers to, but cannot see the files that it reads."
)


@dataclass(frozen=True)
class OwnFit:
    function: Any
    label: Any
    order: tuple[Any, ...]
    """The columns that the function gets, by the owner's names."""
    weight: Any = None
    customer: Any = None
    """The names of the columns with these roles. Only training gets them, since they are no inputs."""

    def __call__(self, x: pd.DataFrame, y: np.ndarray, seed: int, roles: RowRoles = NO_ROLES) -> Any:
        rows = x.copy()
        for name, values in ((self.label, y), (self.weight, roles.weights), (self.customer, roles.customers)):
            if values is not None:
                rows[name] = values
        rows = rows[list(self.order)]
        try:
            fitted = self.function(rows, seed)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise OwnCodeError("Your training function failed", error) from error
        if not any(hasattr(fitted, method) for method in ("predict_proba", "predict")):
            raise InputError(
                f"Your training function returned a {type(fitted).__name__}, without predict_proba or predict."
            )
        return fitted


def make(dataset: Dataset, training: Training) -> HostTrainer:
    table, given = dataset.table, training.train
    if table is None:
        raise InputError("train= gets a frame of rows, so it needs a table. For images, give model= or estimator=.")
    if not callable(function := given.function if isinstance(given, CodeFile) else given):
        raise InputError(f"train= takes a function of rows and a seed, not a {type(given).__name__}.")
    own, roles = own_names(table), dataset.roles
    names = {name: each for name, each in own.items() if name not in dataset.dropped or name == roles.get("offset")}
    whole = tuple(names[group.column] for group in dataset.groups if group.column in names)
    order = tuple(each for name, each in own.items() if name in (*names, dataset.label, *roles.values()))
    weight, customer = (own[roles[role]] if role in roles else None for role in ("weight", "id"))
    form = InputForm(Columns(names=names, parsed=False, whole=whole), bare=True)
    trainer = host_trainer(dataset, training, OwnFit(given, own[dataset.label], order, weight, customer), form)

    held = stored_in(function, rows=len(table))
    violations = []
    if held.fitted:
        violations.append(f"Your function uses a {held.fitted[0]} that was fitted before. Fit it inside the function.")
    if held.rows:
        violations.append(
            f"Your function uses the whole table, as {held.rows[0].entry.partition(',')[0]}. Use only its rows."
        )
    notes = [_TRUST]
    if roles:
        notes.append(
            f"Your function gets {listing(list(roles.values()))} among its columns, and has to use "
            f"{'them' if len(roles) > 1 else 'it'} for {' and '.join(f'--{role}' for role in roles)} itself."
        )
    if others := [name for name in names if table.reasons.get(name, "empty") not in ("empty", "asked")]:
        notes.append(
            f"Your function also gets {listing(others, 5)}. A model that keeps row numbers can tell about other rows."
        )
    constants = {at._replace(owner="training function"): value for at, value in held.numbers.items()}
    release_info = trainer.release_info._replace(
        constants={**trainer.release_info.constants, **constants}, violations=tuple(violations), notes=tuple(notes)
    )
    name = f"{given.path}:{given.name}" if isinstance(given, CodeFile) else None
    shown = getattr(function, "__name__", type(function).__name__)
    settings = {
        "model": shown,
        "estimator": f"your function {shown}",
        "own": None if name else "train",
        "hidden": None,
        "train": name,
    }
    return replace(trainer, release_info=release_info, settings=settings)
