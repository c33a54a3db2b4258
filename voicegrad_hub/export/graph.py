"""A `FullRateStep` as an ONNX graph."""

import logging
import warnings
from typing import Any

import torch

from ..audio.writing import TAG
from ..networks.top_band import FULL_RATE
from ..support.optional import require
from .rewriting import halve, in_8_bits, replace_transforms, tidy
from .step import FullRateStep

_OPSET = 20


def _unless_weights(node: Any) -> bool | None:
    """A layer's weights keep their name and their shape, by which they are found again."""
    return False if node.op_type == "Transpose" else None


def _traced(step: FullRateStep) -> "torch.onnx.ONNXProgram":
    log = logging.getLogger("torch.onnx")
    level, example = log.level, step.example_inputs()[:3]  # the graph draws its own noise
    log.setLevel(logging.ERROR)  # or it lists the operators of every library that is not installed
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                step,
                example,
                input_names=["audio", "state", "voice"],
                output_names=["converted", "next_state"],
                opset_version=_OPSET,
                dynamo=True,
                optimize=False,  # its rewriting takes the tiny numbers that guard divisions for zeros
                verbose=False,
            )
    finally:
        log.setLevel(level)
    assert program
    from onnxscript import optimizer

    optimizer.inline(program.model)
    for _ in range(2):  # the second pass uses the shapes that the first has found
        optimizer.fold_constants(program.model, onnx_shape_inference=True, should_fold=_unless_weights)
        optimizer.remove_unused_nodes(program.model)
    return program


def graph_of(step: FullRateStep) -> bytes:
    onnx, _ = (require(name, "Exporting", "export") for name in ("onnx", "onnxscript"))
    model = onnx.shape_inference.infer_shapes(_traced(step).model_proto, data_prop=True)
    for rewrite in (replace_transforms, in_8_bits, halve, tidy):
        rewrite(model.graph)
    onnx.helper.set_model_props(model, {"sample_rate": str(FULL_RATE), "lag": str(step.lag), "comment": TAG})
    return bytes(model.SerializeToString())
