"""The training rows of a fleet's models as NumPy arrays, for work that does not happen on the devices."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxcpi.fleet.mesh import alone, count, select
from jaxcpi.fleet.train import Job, Member, member_rows


def draw_training_rows(job: Job, members: Member) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each member, the row numbers and the labels that the defense's ``rows`` hook leaves it to train on.

    They are drawn one at a time, which compiles fastest and lets one program serve any number of members.
    """
    job = jax.device_put(job._replace(defense=job.defense._replace(harden=None, answers=None)))
    members = jax.tree.map(np.asarray, members)
    for place in range(count(members)):
        index, labels = alone(member_rows)(job, select(members, place))
        yield np.asarray(index), np.asarray(labels)
