"""The stream's step as an ONNX graph, rewritten to be small and quick in operators that every runtime has."""

import logging
import math
import re
import warnings
from typing import Any

import numpy as np
import onnx
import torch
from onnx import GraphProto, NodeProto, TensorProto, helper, numpy_helper
from onnxscript import ir, optimizer
from torch import Tensor

from ..audio.mel import SAMPLE_RATE
from ..audio.resampling import Resampler
from ..audio.writing import TAG
from ..conversion.loudness import CEILING
from ..conversion.stream_step import Converter, FlatStep, lag, resampled
from ..networks.layers import Memory
from ..networks.streaming_decoder import LiveVoice
from ..networks.top_band import FULL_RATE

_FRAMES = 2  # cost little more than one, and a browser has less time to spare than Python
_INLET = Resampler(FULL_RATE, SAMPLE_RATE)


class FullRateStep(FlatStep):
    ratio = FULL_RATE // SAMPLE_RATE
    lag = lag(wide=True) + _INLET.delay  # seconds

    def __init__(self, converter: Converter, example: LiveVoice) -> None:
        super().__init__(converter, example, _FRAMES, wide=True)

    def _step(self, audio: Tensor, voice: Tensor, noise: Tensor, memory: Memory) -> Tensor:
        # One NaN would stay in the state for good, and a graph cannot refuse it as `Stream.push` does.
        audio = resampled(torch.where(audio.abs() < 1e6, audio, 0.0), _INLET, memory, self.ratio)
        return super()._step(audio, voice, noise, memory).clamp(-CEILING, CEILING)


_BLOCK = re.compile(r"(encoder|decoder)\.\w*stack\.blocks\.\d+\.(expand|project)\.weight$")
_LARGE = 4096  # numbers, from which a tensor is worth storing in half precision


def _as_a_product(graph: GraphProto, node: NodeProto, size: int) -> list[NodeProto]:
    """A real transform along the last axis but one.

    Its matrix is computed in the graph, which a runtime does once, so that the file need not hold it.
    """
    inverse, name = any(each.name == "inverse" and each.i for each in node.attribute), node.output[0]
    bins, nodes = np.arange(size // 2 + 1).repeat(2), list[NodeProto]()

    def constant(value: np.ndarray) -> str:
        graph.initializer.append(numpy_helper.from_array(value, key := f"{name}.c{len(graph.initializer)}"))
        return key

    def apply(operator: str, *inputs: str, **attributes: int) -> str:
        nodes.append(helper.make_node(operator, inputs, [key := f"{name}.{len(nodes)}"], **attributes))  # type: ignore[arg-type]
        return key

    # A quarter turn later, the cosine is the imaginary part's minus sine.
    turns = apply("Mul", constant(4 * np.arange(size)[:, None]), constant(bins))
    turns = apply("Mod", apply("Add", turns, constant(np.arange(len(bins)) % 2 * size)), constant(np.array(4 * size)))
    angles = apply("Mul", apply("Cast", turns, to=TensorProto.FLOAT), constant(np.array(math.pi / 2 / size, "f")))
    matrix = apply("Cos", angles)
    if inverse:
        weights = np.where((bins == 0) | (bins == size // 2), 1, 2) / size
        matrix = apply("Transpose", apply("Mul", matrix, constant(weights.astype("f"))))
    rows = apply("Reshape", node.input[0], constant(np.array([-1, len(bins) if inverse else size])))
    last = constant(np.array([size, 1] if inverse else [len(bins) // 2, 2]))
    shape = apply("Concat", apply("Shape", node.input[0], end=-2), last, axis=0)
    product = apply("MatMul", rows, matrix)
    return [*nodes, helper.make_node("Reshape", [product, shape], [name])]


def replace_transforms(graph: GraphProto) -> None:
    """Runtimes are slow at a length that is no power of two, and older ones lack the real inverse."""
    known: Any = ir.serde.deserialize_graph(graph)  # every shape in it is a number
    sizes = {}
    for node in known:
        if node.op_type == "DFT":
            inverse = node.attributes["inverse"].as_int()
            size = int((node.outputs if inverse else node.inputs)[0].shape[-2])
            if inverse or size.bit_count() > 1:
                sizes[node.outputs[0].name] = size
    nodes = [
        new
        for node in graph.node
        for new in (_as_a_product(graph, node, sizes[node.output[0]]) if node.output[0] in sizes else [node])
    ]
    graph.ClearField("node")
    graph.node.extend(nodes)


def in_8_bits(graph: GraphProto) -> None:
    """The blocks' products. Reading their weights is most of a step, and the activations' range is found each time."""
    stored = {tensor.name: tensor for tensor in graph.initializer}
    turned = {
        node.output[0]: node for node in graph.node if node.op_type == "Transpose" and _BLOCK.search(node.input[0])
    }
    nodes = []
    for node in graph.node:
        if node.op_type != "MatMul" or node.input[1] not in turned:
            nodes += [node] * (node.output[0] not in turned)
            continue
        graph.initializer.remove(tensor := stored[turned[node.input[1]].input[0]])
        weight, name = numpy_helper.to_array(tensor).T, tensor.name
        steps = np.abs(weight).max(0).clip(1e-12) / 127
        # Unsigned, since AVX2 can overflow where signed weights meet unsigned activations.
        parts = {
            "levels": (weight / steps + 128).round().astype(np.uint8),
            "steps": steps,
            "zero": np.array(128, np.uint8),
        }
        graph.initializer.extend(numpy_helper.from_array(value, f"{name}.{key}") for key, value in parts.items())
        x, step, zero, whole, real, scale = (f"{name}.{key}" for key in ("x", "step", "x0", "whole", "real", "scale"))
        nodes += [
            helper.make_node("DynamicQuantizeLinear", [node.input[0]], [x, step, zero]),
            helper.make_node("MatMulInteger", [x, f"{name}.levels", zero, f"{name}.zero"], [whole]),
            helper.make_node("Cast", [whole], [real], to=TensorProto.FLOAT),
            helper.make_node("Mul", [step, f"{name}.steps"], [scale]),
            helper.make_node("Mul", [real, scale], node.output),
        ]
    graph.ClearField("node")
    graph.node.extend(nodes)


def halve(graph: GraphProto) -> None:
    """A checkpoint's weights are in half precision, so storing them so loses nothing. A runtime widens them once."""
    for tensor in graph.initializer:
        full = numpy_helper.to_array(tensor)
        if full.dtype == np.float32 and full.size >= _LARGE and np.array_equal(half := full.astype(np.float16), full):
            graph.node.insert(0, helper.make_node("Cast", [f"{tensor.name}.half"], [tensor.name], to=TensorProto.FLOAT))
            tensor.CopyFrom(numpy_helper.from_array(half, f"{tensor.name}.half"))


def tidy(graph: GraphProto) -> None:
    """Drop what nothing reads, and the tracer's notes, which name the exporting machine's files."""
    used = {output.name for output in graph.output}
    for index, node in reversed(list(enumerate(graph.node))):
        if used.isdisjoint(node.output):
            del graph.node[index]
        else:
            used.update(node.input)
    for tensor in [tensor for tensor in graph.initializer if tensor.name not in used]:
        graph.initializer.remove(tensor)
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        part.ClearField("metadata_props")
    graph.ClearField("value_info")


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
    optimizer.inline(program.model)
    for _ in range(2):  # the second pass uses the shapes that the first has found
        optimizer.fold_constants(program.model, onnx_shape_inference=True, should_fold=_unless_weights)
        optimizer.remove_unused_nodes(program.model)
    return program


def graph_of(step: FullRateStep) -> bytes:
    model = onnx.shape_inference.infer_shapes(_traced(step).model_proto, data_prop=True)
    for rewrite in (replace_transforms, in_8_bits, halve, tidy):
        rewrite(model.graph)
    onnx.helper.set_model_props(model, {"sample_rate": str(FULL_RATE), "lag": str(step.lag), "comment": TAG})
    return bytes(model.SerializeToString())
