"""The nodes that do in an ONNX graph what ``ShiftedModel`` does around an estimator."""

import numpy as np

from jaxcpi.formats.onnx.graph import Graph
from jaxcpi.formats.sklearn.fitted import places_of
from jaxcpi.formats.sklearn.shifted import ShiftedModel


def with_shift(graph: Graph, flow: str, wrapper: ShiftedModel, classes: np.ndarray) -> str:
    """``flow`` has a probability for each of ``classes``, or a regression's prediction."""
    if not len(classes):
        return graph("Add", flow, np.float32(wrapper.shift[0]))
    factors = np.ones(len(classes), np.float32)
    factors[places_of(wrapper, classes)] = np.exp(wrapper.shift)
    moved = graph("Mul", flow, factors)
    return graph("Div", moved, graph("ReduceSum", moved, np.array([1])))
