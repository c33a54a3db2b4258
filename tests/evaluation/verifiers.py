"""Tiny stand-ins for a speaker verifier."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper, save


def write_verifier(path, bands=80, seed=0):
    """Its embedding is a random projection of each band's variance over time."""
    weights = np.random.default_rng(seed).normal(size=(bands, 16)).astype(np.float32)
    nodes = [
        helper.make_node("Mul", ["feats", "feats"], ["squares"]),
        helper.make_node("ReduceMean", ["squares"], ["variances"], axes=[1], keepdims=0),
        helper.make_node("MatMul", ["variances", "weights"], ["embs"]),
    ]
    graph = helper.make_graph(
        nodes,
        "verifier",
        [helper.make_tensor_value_info("feats", TensorProto.FLOAT, ["batch", "frames", bands])],
        [helper.make_tensor_value_info("embs", TensorProto.FLOAT, ["batch", 16])],
        [numpy_helper.from_array(weights - weights.mean(0), "weights")],
    )
    save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8), path)
    return path
