"""Running a stored network in ONNX Runtime. The graph is built here, so a model file holds weights and nothing more."""

import os

import numpy as np

from berthsight.models.model import TargetModel
from berthsight.models.network import INPUT, LAYERS, Network, Operation
from berthsight.numerics.arrays import Array
from berthsight.vision.network.stretch import network_input

_OPSET, _FILE_VERSION = 17, 8

# ONNX Runtime reports to its maker as it starts, unless this is set by then. It is set on import, because the
# environment cannot safely change once a server's threads are running.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"


class Runtime:
    """Threads may share it. Each call runs on its caller's thread alone, so its result never depends on the cores."""

    def __init__(self, network: Network) -> None:
        # Only a model with a network pays for loading this.
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        onnxruntime.disable_telemetry_events()
        self._session = onnxruntime.InferenceSession(onnx_graph(network), options, ["CPUExecutionProvider"])

    def probabilities(self, crop: Array, quarter_turns: int = 0) -> Array:
        """(rows / 8, columns / 8, classes) float32 for a stretched picture, which the network is shown turned."""
        (found,) = self._session.run(None, {INPUT: network_input(np.rot90(crop, quarter_turns)[None])})
        return np.rot90(found[0], -quarter_turns)


def runtime_of(model: TargetModel) -> Runtime:
    assert model.network is not None
    return Runtime(model.network)


def onnx_graph(network: Network) -> bytes:
    from onnx import TensorProto, helper, numpy_helper

    nodes, weights = [], zip(network.kernels, network.biases, strict=True)
    constants = {"double": np.array([1, 1, 2, 2], dtype=np.float32)}

    def node(operation: str, sources: list[str], name: str, **attributes: object) -> str:
        nodes.append(helper.make_node(operation, sources, [name], **attributes))
        return name

    outputs = {INPUT: INPUT}
    for layer in LAYERS:
        name, source = layer.name, outputs[layer.source]
        if layer.operation is Operation.POOL:
            value = node("MaxPool", [source], name, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
        elif layer.operation is Operation.DOUBLE:
            nearest = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
            value = node("Resize", [source, "", "double"], name, **nearest)
        else:
            kernel, bias = next(weights)
            own = {f"{name}.kernel": kernel.astype(np.float32), f"{name}.bias": bias}
            constants |= own
            value = node("Conv", [source, *own], name, strides=[layer.stride] * 2, pads=[layer.size // 2] * 4)
            value = node("Add", [value, outputs[layer.skip]], f"{name}.sum") if layer.skip else value
            value = node("Relu", [value], f"{name}.rectified") if layer.rectified else value
        outputs[name] = value
    last = node("Softmax", [node("Transpose", [value], "cells", perm=[0, 2, 3, 1])], "probabilities")
    graph = helper.make_graph(
        nodes,
        "regions",
        [helper.make_tensor_value_info(INPUT, TensorProto.FLOAT, [1, 1, "rows", "columns"])],
        [helper.make_tensor_value_info(last, TensorProto.FLOAT, None)],
        [numpy_helper.from_array(array, name) for name, array in constants.items()],
    )
    opsets = [helper.make_opsetid("", _OPSET)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=_FILE_VERSION).SerializeToString()
