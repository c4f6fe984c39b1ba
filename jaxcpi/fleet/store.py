"""Where a study keeps finished models, so that a job that was stopped can carry on."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxcpi.fleet.mesh import count, join, select
from jaxcpi.fleet.train import Member

Produce = Callable[[Member], Iterator[Any]]
"""Makes the given members, and yields them in order, as pytrees of NumPy arrays with a leading axis."""

Store = Callable[[str, Member, Produce], Iterator[Any]]
"""Yields what ``produce(members)`` would, in chunks of any size. The name is unique within one job.

A store calls ``produce`` before it returns, with the members that it lacks, unless it lacks none.
"""


def no_store(name: str, members: Member, produce: Produce) -> Iterator[Any]:
    return produce(members)


def store_together(store: Store, fleets: Sequence[tuple[str, Member]], produce: Produce) -> Iterator[Any]:
    """Several named fleets, one after another. One call of ``produce`` makes all the models that the store lacks."""
    missing: list[Member] = []
    unclaimed: deque[Any] = deque()

    def make_all() -> Iterator[Any]:
        yield from produce(join(missing))

    def next_models(wanted: int) -> Iterator[Any]:
        while wanted:
            chunk = unclaimed.popleft() if unclaimed else next(made)
            if count(chunk) > wanted:
                unclaimed.append(select(chunk, slice(wanted, None)))
                chunk = select(chunk, slice(wanted))
            wanted -= count(chunk)
            yield chunk

    def request(members: Member) -> Iterator[Any]:
        missing.append(members)
        return next_models(count(members))

    made = make_all()
    for stream in [store(name, members, request) for name, members in fleets if count(members)]:
        yield from stream
