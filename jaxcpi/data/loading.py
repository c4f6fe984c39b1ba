"""From whatever the user gave as data to a data set."""

from typing import Any

from jaxcpi.data.dataset import Dataset, table_dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.images import holds_arrays, image_dataset
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table


def load_dataset(data: Any, question: Question, reading: ReadOptions | None) -> Dataset:
    if holds_arrays(data):
        return image_dataset(data, question, reading)
    return table_dataset(read_table(data, reading), question)
