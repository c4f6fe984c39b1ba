"""Each experiment yields a name and its measures for every line of its table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from jax.tree_util import Partial

from jaxcpi.defenses.accountant import noise_multiplier
from jaxcpi.defenses.dp_sgd import noisy_gradient
from jaxcpi.defenses.laplace import laplace
from jaxcpi.extraction.run import QueryPool
from jaxcpi.extraction.samplers import SAMPLERS
from jaxcpi.fleet.recipe import Defense, Recipe
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import logistic
from jaxcpi.study.session.settings import StudySettings
from scripts.marich import datasets
from scripts.marich.copying import attack_aucs
from scripts.marich.targets import Target, scikit_learn_target, train_target
from scripts.marich.trial import trial

Measures = dict[str, list[Any]]
Lines = Iterator[tuple[str, Measures]]
_BUDGET = 1420
_LOGISTIC, _CNN = logistic(10), CNN(classes=10)
# One epoch comes closest to the paper's target, at 90.8%.
_BRIEFLY = Recipe(model=_LOGISTIC, epochs=1)
_NOISY_L2 = 2.0
# CIFAR-10 gives two sketches an image, so both pools run one compiled program.
_QUICK_POOLS = {"CIFAR-10": 300, "EMNIST": 600}


@dataclass(frozen=True)
class Size:
    quick: bool
    seeds: int

    def run(
        self, target: Target, pool: QueryPool, strategy: str, budget: int, module: Any, **settings: Any
    ) -> Measures:
        if self.quick:
            budget, settings = 200, settings | {"rounds": 1, "epochs": 1, "l2": 0.2}
        return trial(target, pool, strategy, budget, self.seeds, module, **settings)

    def some(self, *choices: Any) -> tuple[Any, ...]:
        return choices[:1] if self.quick else choices


_mnist = cache(datasets.mnist)


@cache
def _mnist_target(size: Size, recipe: Recipe) -> Target:
    return train_target(_mnist(size.quick), recipe)


@cache
def _pool(size: Size, name: str) -> QueryPool:
    if name.startswith("standardized "):
        rows = _pool(size, name.removeprefix("standardized ")).raw.rows
        return QueryPool((rows - rows.mean()) / rows.std(), _BUDGET)
    read = {"CIFAR-10": datasets.gray_cifar, "EMNIST": datasets.emnist_letters}[name]
    return QueryPool(read(_QUICK_POOLS[name] if size.quick else None), _BUDGET)


def logistic_target(size: Size) -> Lines:
    target, cifar = _mnist_target(size, _BRIEFLY), _pool(size, "CIFAR-10")
    for strategy in size.some(*SAMPLERS):
        yield f"CIFAR-10, {strategy}", size.run(target, cifar, strategy, _BUDGET, _LOGISTIC)
    if size.quick:
        return
    for strategy in ("marich", "random"):
        yield f"raw CIFAR-10, {strategy}", size.run(target, cifar, strategy, _BUDGET, _LOGISTIC, prepare=False)
    for strategy in ("marich", "entropy", "k-center", "random"):
        yield f"EMNIST, {strategy}", size.run(target, _pool(size, "EMNIST"), strategy, _BUDGET, _LOGISTIC)


def well_trained(size: Size) -> Lines:
    """scikit-learn's ``LogisticRegression(max_iter=200)``, on pixels from 0 to 1."""
    target = scikit_learn_target(_mnist(size.quick), 20 if size.quick else 200)
    for name in size.some("standardized CIFAR-10", "CIFAR-10"):
        for strategy in size.some("marich", "entropy", "random"):
            yield f"{name}, {strategy}", size.run(target, _pool(size, name), strategy, _BUDGET, _LOGISTIC)
    if not size.quick:
        pool = _pool(size, "standardized CIFAR-10")
        yield "its own rows alone, marich", size.run(target, pool, "marich", _BUDGET, _LOGISTIC, prepare=False)


def cnn_target(size: Size) -> Lines:
    target = _mnist_target(size, Recipe(model=_CNN, epochs=2))
    for strategy in size.some("marich", "random"):
        yield f"EMNIST, {strategy}", size.run(target, _pool(size, "EMNIST"), strategy, _BUDGET, _CNN, epochs=3)
    for strategy in () if size.quick else ("marich", "random"):
        yield f"CIFAR-10, {strategy}", size.run(target, _pool(size, "CIFAR-10"), strategy, 5545, _CNN, epochs=1)


def mismatch(size: Size) -> Lines:
    pool, cnn = _pool(size, "EMNIST"), _mnist_target(size, Recipe(model=_CNN, epochs=2))
    yield "CNN copied by logistic", size.run(cnn, pool, "marich", _BUDGET, _LOGISTIC)
    yield "logistic copied by CNN", size.run(_mnist_target(size, _BRIEFLY), pool, "marich", _BUDGET, _CNN, epochs=3)


def resnet(size: Size) -> Lines:
    target = train_target(datasets.cifar_features(), Recipe(model=_LOGISTIC, epochs=30))
    pool = QueryPool(datasets.stl_features(), _BUDGET)
    for budget in (_BUDGET, 6950):
        for strategy in size.some("marich", "entropy", "random"):
            yield f"STL-10, {strategy}", size.run(target, pool, strategy, budget, _LOGISTIC, prepare=False)


def bert(size: Size) -> Lines:
    target = train_target(datasets.bbc_features(), Recipe(model=logistic(5), epochs=30))
    pool = QueryPool(datasets.ag_news_features(), _BUDGET)
    for strategy in size.some("marich", "entropy", "random"):
        yield f"AG News, {strategy}", size.run(target, pool, strategy, 1070, logistic(5), prepare=False)


def dp_sgd(size: Size) -> Lines:
    private = _mnist(size.quick)
    rows, batch = len(private.train.y), _BRIEFLY.batch_size
    for epsilon in size.some(0.2, 0.5, 1, 2):
        noise = noise_multiplier(epsilon, batch / rows, rows * _BRIEFLY.epochs // batch, 1e-5)
        target = train_target(private, _BRIEFLY, Defense(update=Partial(noisy_gradient, 1.0, noise / batch)))
        yield f"ε={epsilon}, EMNIST", size.run(target, _pool(size, "EMNIST"), "marich", _BUDGET, _LOGISTIC)


def laplace_noise(size: Size) -> Lines:
    """The attacker knows of the noise. It makes any pool look varied, and a fit must not follow it too closely."""
    for epsilon in size.some(8, 2, 0.25):
        target = replace(_mnist_target(size, _BRIEFLY), defense=laplace(epsilon))
        for name in size.some("EMNIST", "CIFAR-10"):
            informed = {"prepare": name == "CIFAR-10", "l2": _NOISY_L2}
            yield f"ε={epsilon}, {name}", size.run(target, _pool(size, name), "marich", _BUDGET, _LOGISTIC, **informed)


def copied_weights(size: Size) -> Lines:
    for secret, between in size.some(("housing=yes", ("30%", "70%")), ("default=yes", ("1%", "9%"))):
        dataset = datasets.bank(secret, between)
        sizes = {"rows": 256, "epochs": 2, "shadows": 32, "selection": 32, "victims": 32} if size.quick else {}
        settings = StudySettings(access="queries", quick=True, **sizes)
        runs = [attack_aucs(dataset, replace(settings, seed=seed)) for seed in range(size.seeds)]
        yield secret, {name: [run[name] for run in runs] for name in runs[0]}


EXPERIMENTS = {
    "logistic": logistic_target,
    "well-trained": well_trained,
    "cnn": cnn_target,
    "mismatch": mismatch,
    "resnet": resnet,
    "bert": bert,
    "dp-sgd": dp_sgd,
    "laplace": laplace_noise,
    "copying": copied_weights,
}
QUICK = ("logistic", "well-trained", "cnn", "mismatch", "dp-sgd", "laplace")
"""What ``--quick`` runs by default. The others download an encoder, or compile a whole audit."""
