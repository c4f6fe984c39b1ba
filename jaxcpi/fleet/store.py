"""Where a study keeps finished models, so that a job that was stopped can carry on."""

from collections.abc import Callable, Iterator
from typing import Any

from jaxcpi.fleet.train import Member

Produce = Callable[[Member], Iterator[Any]]
"""Makes the given members, and yields them in order, as pytrees of NumPy arrays with a leading axis."""

Store = Callable[[str, Member, Produce], Iterator[Any]]
"""Yields what ``produce(members)`` would, in chunks of any size. The name is unique within one job."""


def no_store(name: str, members: Member, produce: Produce) -> Iterator[Any]:
    return produce(members)
