"""Copy a model from the labels that it returns."""

import os
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jaxtyping import Array, Key

from jaxcpi.api.result import write_report
from jaxcpi.errors import InputError
from jaxcpi.extraction import fidelity as study
from jaxcpi.extraction.oracle import Answers, Oracle, OracleError
from jaxcpi.extraction.replica import Replica, hashable
from jaxcpi.extraction.run import ExtractionInfo, Extractor, QueryPool, extract_many
from jaxcpi.extraction.samplers import SAMPLERS, Sampler
from jaxcpi.extraction.served import Served, Serving, serve
from jaxcpi.extraction.settings import Extraction, check_count
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import MLP, logistic
from jaxcpi.progress import Progress, silent
from jaxcpi.report.document import read_report
from jaxcpi.report.extraction import document
from jaxcpi.report.extraction_page import page
from jaxcpi.storage.address import Location, locate
from jaxcpi.storage.atomic import check_new_file
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.spelling import quoted, suggestion

__all__ = ["Answers", "Extraction", "OracleError", "extract", "measure_extraction"]

_MOST_QUERIES = 1_000_000


def extract(
    key: Key[Array, ""],
    oracle: Oracle | str | os.PathLike[str],
    pool: Any,
    *,
    classes: int | Sequence[Any] | None = None,
    budget: int,
    strategy: str | Sampler = "marich",
    replica: str | nn.Module = "logistic",
    validation: int = 0,
    settings: Extraction | None = None,
    answers: Answers | None = None,
    reading: ReadOptions | None = None,
    progress: Progress = silent,
) -> tuple[Replica, ExtractionInfo]:
    """Copy a classifier with MARICH (Karmakar and Basu), asking it about at most ``budget`` rows and none twice.

    >>> pool = np.random.default_rng(0).normal(size=(2000, 5))
    >>> replica, info = extract(jax.random.key(0), lambda x: x[:, 0] > x[:, 1], pool, classes=2, budget=100)
    >>> replica.predict([[3, 0, 0, 0, 0], [0, 3, 0, 0, 0]]).tolist(), info.queries
    ([1, 0], 100)

    Args:
        key: Seeds the choice of queries and the replica's training.
        oracle: A function from rows to one label each, the ``share`` folder of ``protect``, or an ONNX file.
        pool: Unlabeled rows to ask about. For a function, an array or a frame as it takes them; else also a path.
            Images may be shifted, mirrored or turned into sketches, within the pool's shape, type and range.
        classes: The number of classes, if the labels are 0, 1, 2, ..., or else the labels. A stored model knows them.
        budget: The most rows that the oracle is asked about, those for validation included.
        strategy: ``marich``, ``random``, ``entropy``, ``k-center``, ``margin``, ``least-confidence``, or a sampler.
        replica: ``logistic``, ``mlp``, ``cnn``, or a Flax module from rows to logits.
        validation: How many of the queries are drawn at random and score the replica instead of training it.
        settings: The rounds, the paper's ratios, and the replica's training.
        answers: Filled as the oracle answers. Answers from an earlier call are used, and count against the budget.
        reading: How to read a file that is ambiguous.
        progress: Told after each round.

    Raises:
        OracleError: If the oracle fails or gives an impossible answer. Its ``answers`` are all that came before.
        InputError: For any other bad input, before the first query.
    """
    _check_budget(budget, validation)
    key = _checked_key(key)
    served = serve(oracle, pool, Serving(classes=classes, reading=reading), progress)
    attacker = _attacker(served, budget, strategy, replica, validation, settings)
    info = _run(key, served, attacker, answers, progress)
    for warning in info.warnings:
        warnings.warn(warning, stacklevel=2)
    rounds = tuple(each._replace(replica=replace(each.replica, encode=served.encode)) for each in info.rounds)
    return rounds[-1].replica, replace(info, rounds=rounds)


def measure_extraction(
    model: str | os.PathLike[str],
    pool: Any,
    *,
    budget: int,
    strategy: str = "marich",
    replica: str = "logistic",
    validation: int | None = None,
    test: Any = None,
    members: Any = None,
    seed: int | None = None,
    serving: Serving | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress = silent,
) -> study.ExtractionResult:
    """``jaxcpi extract``: copy a stored model, and score the copy.

    By default a fifth of the budget is held out for that, or none if there are ``test`` rows. Those are the owner's:
    the attacker never sees them or the answers to them. ``members`` are training rows, to tell from the test rows.
    """
    check_count("budget", budget, 2, _MOST_QUERIES)
    validation = validation if validation is not None else 0 if test is not None else max(1, budget // 5)
    _check_budget(budget, validation)
    seed = secrets.randbits(31) if seed is None else seed
    check_count("seed", seed, 0, 2**32 - 1)
    if test is None and (members is not None or not validation):
        needy = (
            "--members needs rows that the model was not trained on" if members is not None else "No query is held out"
        )
        raise InputError(f"{needy}: give --test too.")
    if out is not None:
        _check_out(locate(out))
    served = serve(model, pool, serving or Serving(), progress)
    if served.sample is None:
        raise InputError("The model must be a share folder or an ONNX file.")
    attacker = _attacker(served, budget, strategy, replica, validation, None)
    outside = None if test is None else served.sample(test)
    pair = None if members is None or outside is None else [served.sample(members).labeled(), outside.labeled()]
    labeled = [sample for sample in pair or () if sample is not None]
    if pair is not None and len(labeled) < 2:
        raise InputError("Membership inference needs the true classes in both --members and --test. Give --label.")
    info = _run(jax.random.key(seed), served, attacker, None, progress)
    result = study.ExtractionResult(
        seed=int(seed),
        strategy=strategy,
        replica=replica,
        budget=int(budget),
        queries=info.queries,
        prepared=info.prepared,
        classes=tuple(map(str, served.classes)),
        class_answers=info.class_counts,
        round_queries=tuple(each.queries for each in info.rounds),
        held_out=study.held_out_fidelity(info),
        test=None if outside is None else study.owners_scores(info, outside),
        membership=study.membership(info.rounds[-1].replica, *labeled) if labeled else None,
        warnings=info.warnings,
    )
    if out is not None:
        _check_out(locate(out))
        write_report(locate(out), document(result), page(result))
    return result


def _check_out(out: Location) -> None:
    """Only an earlier report of this command is replaced. That of ``protect`` has the same name."""
    try:
        earlier = read_report(out / "report.json")["command"] == "extract"
    except InputError:
        earlier = False
    for name in () if earlier else ("report.json", "report.html"):
        check_new_file(out / name)


def _run(
    key: Key[Array, ""], served: Served, attacker: Extractor, answers: Answers | None, progress: Progress
) -> ExtractionInfo:
    answers = Answers() if answers is None else answers
    _check_answers(answers, served, attacker.budget)
    pool = QueryPool(served.rows, attacker.budget)
    return extract_many(key[None], [served.oracle], pool, attacker, [answers], progress)[0][1]


def _check_budget(budget: int, validation: int) -> None:
    check_count("budget", budget, 1, _MOST_QUERIES)
    check_count("validation", validation, 0, budget - 1)


def _checked_key(key: Any) -> Key[Array, ""]:
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if not (isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.shape):
        raise InputError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r:.60}.")
    return key


def _check_answers(answers: Answers, served: Served, budget: int) -> None:
    if not isinstance(answers, Answers):
        raise InputError(f"answers must be the Answers of an earlier call, or empty ones, not {answers!r:.60}.")
    if len(answers) > budget:
        raise InputError(f"The earlier answers took {len(answers):,} queries, which is over the budget of {budget:,}.")
    # A row of another type would not be recognized, and so could be asked again.
    if any((row.shape, row.dtype) != (served.rows.shape[1:], served.rows.dtype) for row in answers.rows):
        raise InputError("The earlier answers are to rows of another shape or type than the pool's.")
    if len(answers) and answers.classes != served.classes:
        raise InputError("The earlier answers are from a call with other classes.")


def _attacker(
    served: Served,
    budget: int,
    strategy: str | Sampler,
    replica: str | nn.Module,
    validation: int,
    settings: Extraction | None,
) -> Extractor:
    count = len(served.classes)
    modules = {"logistic": logistic(count), "mlp": MLP(hidden=(128,), classes=count), "cnn": CNN(classes=count)}
    if not isinstance(settings, Extraction | None):
        raise InputError(f"settings must be an Extraction, not a {type(settings).__name__}.")
    settings = settings or Extraction()
    if served.table:
        # The model is asked about the table's own rows, so none can be made up, even if the columns are pixels.
        if settings.prepare:
            raise InputError("Only an array of images can be prepared, and this pool is a table.")
        settings = replace(settings, prepare=False)
    return Extractor(
        classes=served.classes,
        budget=int(budget),
        sampler=strategy if callable(strategy) else _named("strategy", "strategies", strategy, SAMPLERS),
        module=hashable(replica) if isinstance(replica, nn.Module) else _named("replica", "replicas", replica, modules),
        validation=int(validation),
        settings=settings,
    )


def _named(noun: str, plural: str, name: object, choices: dict[str, Any]) -> Any:
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"There is no {noun} {quoted(str(name))}. {suggestion(str(name), list(choices), plural)}")
    return choices[name]
