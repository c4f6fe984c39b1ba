"""jaxcpi's networks on images, as ONNX graphs."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto

from jaxcpi.formats.onnx.graph import Graph, dense_layers

INPUT = "images"


def image_graph(shape: Sequence[int]) -> Graph:
    graph = Graph([INPUT])
    graph.add_input(INPUT, TensorProto.FLOAT, shape)
    return graph


def network_graph(
    arrays: Mapping[str, NDArray[np.float32]], shape: Sequence[int], target: Mapping[str, float] | None
) -> tuple[Graph, str]:
    """The graph of ``models.cnn.CNN``, or of an MLP, and the name of its probabilities."""
    graph = image_graph(shape)
    # ONNX has the channels first, and Flax last.
    flow = graph("Reshape", INPUT, np.array([-1, *shape, 1][:4], np.int64))
    flow = graph("Transpose", flow, perm=[0, 3, 1, 2])
    for index in range(sum(name.startswith("conv") for name in arrays) // 2):
        flow = graph("Conv", flow, arrays[f"conv{index}.kernel"].transpose(3, 2, 0, 1), arrays[f"conv{index}.bias"])
        flow = graph("Relu", graph("MaxPool", flow, kernel_shape=[2, 2], strides=[2, 2]))
    return graph, dense_layers(graph, graph("Flatten", graph("Transpose", flow, perm=[0, 2, 3, 1])), arrays, target)
