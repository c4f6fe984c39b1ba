"""Each experiment yields a name and its measures for every line of its table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from jaxcpi.defenses.laplace import laplace
from jaxcpi.extraction.run import QueryPool
from jaxcpi.extraction.samplers import SAMPLERS
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import logistic
from scripts.marich import datasets
from scripts.marich.copying import attack_aucs
from scripts.marich.targets import Target, train_target
from scripts.marich.trial import trial

Measures = dict[str, list[float]]
Lines = Iterator[tuple[str, Measures]]
_BUDGET = 1420
_LOGISTIC, _CNN = logistic(10), CNN(classes=10)
# One epoch comes closest to the paper's target, at 90.8%.
_BRIEFLY = Recipe(model=_LOGISTIC, epochs=1)


@dataclass(frozen=True)
class Size:
    quick: bool
    seeds: int

    def run(
        self, target: Target, pool: QueryPool, strategy: str, budget: int, module: Any, **settings: Any
    ) -> Measures:
        if self.quick:
            budget, settings = 300, settings | {"rounds": 2, "epochs": 1}
        return trial(target, pool, strategy, budget, self.seeds, module, **settings)

    def strategies(self, *names: str) -> tuple[str, ...]:
        return names[:1] if self.quick else names


_mnist = cache(datasets.mnist)


@cache
def _mnist_target(size: Size, recipe: Recipe) -> Target:
    return train_target(_mnist(size.quick), recipe)


@cache
def _pool(size: Size, name: str) -> QueryPool:
    read = {"CIFAR-10": datasets.grey_cifar, "EMNIST": datasets.emnist_letters}[name]
    return QueryPool(read(1000 if size.quick else None), _BUDGET)


def logistic_target(size: Size) -> Lines:
    target, cifar = _mnist_target(size, _BRIEFLY), _pool(size, "CIFAR-10")
    for strategy in size.strategies(*SAMPLERS):
        yield f"CIFAR-10, {strategy}", size.run(target, cifar, strategy, _BUDGET, _LOGISTIC)
    for strategy in size.strategies("marich", "random"):
        yield f"raw CIFAR-10, {strategy}", size.run(target, cifar, strategy, _BUDGET, _LOGISTIC, prepare=False)
    longer = _mnist_target(size, Recipe(model=_LOGISTIC, epochs=10))
    for strategy in size.strategies("marich", "random"):
        yield f"CIFAR-10, 10 epochs, {strategy}", size.run(longer, cifar, strategy, _BUDGET, _LOGISTIC)
    for strategy in size.strategies("marich", "entropy", "k-center", "random"):
        yield f"EMNIST, {strategy}", size.run(target, _pool(size, "EMNIST"), strategy, _BUDGET, _LOGISTIC)


def cnn_target(size: Size) -> Lines:
    target = _mnist_target(size, Recipe(model=_CNN, epochs=2))
    for strategy in size.strategies("marich", "random"):
        yield f"EMNIST, {strategy}", size.run(target, _pool(size, "EMNIST"), strategy, _BUDGET, _CNN, epochs=3)
    for strategy in size.strategies("marich", "random"):
        yield f"CIFAR-10, {strategy}", size.run(target, _pool(size, "CIFAR-10"), strategy, 5545, _CNN, epochs=1)


def mismatch(size: Size) -> Lines:
    pool, cnn = _pool(size, "EMNIST"), _mnist_target(size, Recipe(model=_CNN, epochs=2))
    yield "CNN copied by logistic", size.run(cnn, pool, "marich", _BUDGET, _LOGISTIC)
    yield "logistic copied by CNN", size.run(_mnist_target(size, _BRIEFLY), pool, "marich", _BUDGET, _CNN, epochs=3)


def resnet(size: Size) -> Lines:
    target = train_target(datasets.cifar_features(), Recipe(model=_LOGISTIC, epochs=30))
    pool = QueryPool(datasets.stl_features(), _BUDGET)
    for budget in (_BUDGET, 6950):
        for strategy in size.strategies("marich", "entropy", "random"):
            yield f"STL-10, {strategy}", size.run(target, pool, strategy, budget, _LOGISTIC, prepare=False)


def bert(size: Size) -> Lines:
    target = train_target(datasets.bbc_features(), Recipe(model=logistic(5), epochs=30))
    pool = QueryPool(datasets.ag_news_features(), _BUDGET)
    for strategy in size.strategies("marich", "entropy", "random"):
        yield f"AG News, {strategy}", size.run(target, pool, strategy, 1070, logistic(5), prepare=False)


def laplace_noise(size: Size) -> Lines:
    """The attacker knows of the noise. It makes any pool look varied, and a fit must not follow it too closely."""
    clear = _mnist_target(size, _BRIEFLY)
    for epsilon in (0.25, 2, 8):
        target = replace(clear, defense=laplace(epsilon))
        for name in ("EMNIST", "CIFAR-10"):
            informed = {"prepare": name == "CIFAR-10", "l2": 2.0}
            yield f"ε={epsilon}, {name}", size.run(target, _pool(size, name), "marich", _BUDGET, _LOGISTIC, **informed)


def copied_weights(size: Size) -> Lines:
    table = datasets.bank()
    for secret, band in {"housing=yes": (0.3, 0.7), "default=yes": (0.01, 0.09)}.items():
        runs = [attack_aucs(table, secret, band, seed) for seed in range(size.seeds)]
        yield secret, {name: [run[name] for run in runs] for name in runs[0]}


EXPERIMENTS = {
    "logistic": logistic_target,
    "cnn": cnn_target,
    "mismatch": mismatch,
    "resnet": resnet,
    "bert": bert,
    "laplace": laplace_noise,
    "copying": copied_weights,
}
NEED_ENCODERS = ("resnet", "bert")
