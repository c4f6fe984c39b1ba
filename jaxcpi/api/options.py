"""The keyword arguments that ``audit``, ``protect``, ``compare`` and ``shadows`` share."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, TypedDict

from jaxcpi.data.band import Rate
from jaxcpi.data.groups import Question
from jaxcpi.progress import Progress, silent
from jaxcpi.storage.address import locate
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.tables.options import ReadOptions

if TYPE_CHECKING:
    from jaxcpi.study.session.workspace import Request


class Options(TypedDict, total=False):
    """Each is the command line's flag of the same name. None leaves the default."""

    between: Sequence[Rate] | Sequence[Sequence[Rate]] | None
    """The band, as ``(0.3, 0.7)`` or ``("30%", "70%")``. With several secrets, one for all or a list of one each."""
    within: str | Sequence[str | None] | None
    """The group inside which the secret is a rate or a mean. With several secrets, a group or None for each."""
    task: str | None
    """``"classification"`` or ``"regression"``. By default, a label of many numbers is a regression's."""
    worlds: Sequence[Rate] | None
    """Only these rates, in place of a band."""
    thresholds: Sequence[Rate] | None
    """The cut points that the attacker decides between. By default, the middle of the band."""
    drop: str | Sequence[str] | None
    """Columns that are not inputs."""
    weight: str | None
    """The column of row weights."""
    offset: str | None
    """The column of an offset on the link's scale, such as the logarithm of exposure."""
    id: str | None
    """The column that says which rows are one customer's. They are split, drawn and selected together."""
    allow_different: bool | None
    """Go on although an unprotected refit does not reproduce the model in the file ``model``."""
    across: str | None
    """The column of periods or branches against which the proof's main assumption is tested."""
    known_rows: int | None
    """Also audit against a partner who knows so many of the table's rows, and test the privacy of single rows."""
    poison: int | None
    """Also audit against a partner who wrote so many of the table's rows."""
    access: str | None
    """``"weights"`` or ``"queries"``."""
    tolerance: float | None
    """The AUC that the interval must stay below for ``no-leak-found``. The default is 0.6."""
    all_attacks: bool | None
    """Also run the slow attacks, which otherwise meet only a defense that has no proof."""
    quick: bool | None
    seed: int | None
    known_seed: bool | None
    """Whether the attacker knows the seed of the initialization, so that all models share their start."""
    rows: int | str | None
    """Of each model, or ``"all"`` for as many as the table has."""
    epochs: int | None
    hidden: Sequence[int] | None
    """The widths of the hidden layers. ``()`` is logistic regression."""
    batch_size: int | None
    learning_rate: float | None
    shadows: int | None
    selection: int | None
    victims: int | None
    model: Any
    """In place of the MLP: a Linen or NNX module from rows to logits, a function that makes an NNX one from ``rngs=``,
    or the path of a model's file, as for ``--model``."""
    optimizer: Any
    """An Optax optimizer, in place of Adam."""
    start: Any
    """The weights that every model begins with: a Linen module's variables, or an NNX module."""
    train: Any
    """Your own code: ``function(rows, seed)``, or ``"FILE.py:NAME"``. It returns an object with ``predict_proba``."""
    estimator: Any
    """A scikit-learn-style classifier or pipeline, in place of the MLP."""
    reading: ReadOptions | None
    out: str | os.PathLike[str] | None
    """A folder or a bucket's address for the results, and for the checkpoints from which the same call carries on."""
    progress: Progress | None
    """Called with a stage's name, the units done and the units in all."""


def check_names(options: Mapping[str, Any]) -> None:
    for name in options.keys() - Options.__annotations__.keys():
        near = get_close_matches(name, Options.__annotations__, 1)
        raise TypeError(f"unexpected keyword argument {name!r}" + (f". Did you mean {near[0]!r}?" if near else ""))


def as_tuple(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if hasattr(value, "__iter__") and not isinstance(value, str) else (value,)


def question_of(label: str | None, secret: str | Sequence[str], options: Mapping[str, Any]) -> Question:
    between = as_tuple(options.get("between"))
    one_band = between and (isinstance(between[0], str) or not hasattr(between[0], "__iter__"))
    worlds, thresholds = (None if options.get(n) is None else as_tuple(options[n]) for n in ("worlds", "thresholds"))
    return Question(
        secrets=as_tuple(secret),
        label=label,
        between=(between,) if one_band else tuple(map(as_tuple, between)),
        within=as_tuple(options.get("within")),
        task=options.get("task"),
        worlds=worlds,
        thresholds=thresholds,
        drop=as_tuple(options.get("drop")),
        weight=options.get("weight"),
        offset=options.get("offset"),
        id=options.get("id"),
    )


def settings_of(options: Mapping[str, Any]) -> StudySettings:
    given = {field.name: options[field.name] for field in fields(StudySettings) if options.get(field.name) is not None}
    if "hidden" in given:
        given["hidden"] = as_tuple(given["hidden"])
    if isinstance(given.get("train"), str):
        from jaxcpi.trainers.code_file import code_file

        given["train"] = code_file(given["train"])
    if isinstance(given.get("model"), str | os.PathLike):
        from jaxcpi.formats.registry import model_file_in
        from jaxcpi.trainers.model_file import model_file

        given["model"] = model_file(model_file_in(given["model"]))
    return StudySettings(**given)


def request_of(
    command: str, data: Any, label: str, secret: str | Sequence[str], options: Mapping[str, Any], **particulars: Any
) -> "Request":
    # Imported late, because ``equalize`` reads its options here too, and needs no JAX.
    from jaxcpi.fleet import hosts
    from jaxcpi.study.session.workspace import Request

    check_names(options)
    with hosts.together():
        question, settings = question_of(label, secret, options), settings_of(options)
        out = None if (given := options.get("out")) is None else locate(given)
    return Request(
        command=command,
        data=data,
        question=question,
        settings=settings,
        seed_given=options.get("seed") is not None,
        reading=options.get("reading"),
        out=out,
        progress=options.get("progress") or silent,
        particulars=particulars,
    )
