"""Raw sound for pipes: mono, 16 bits, little-endian."""

from collections.abc import Iterator
from io import BufferedIOBase

import numpy as np

from .mel import Samples


def from_pcm(data: bytes) -> Samples:
    return np.frombuffer(data, "<i2") / np.float32(32768)


def to_pcm(samples: Samples) -> bytes:
    return (samples * 32768).round().clip(-32768, 32767).astype("<i2").tobytes()


def pcm_blocks(pipe: BufferedIOBase) -> Iterator[Samples]:
    """Whatever has arrived, each time, until the pipe ends. A sample may be split between two reads."""
    half = b""
    while arrived := pipe.read1(4096):
        data = half + arrived
        whole = len(data) // 2 * 2
        half = data[whole:]
        yield from_pcm(data[:whole])
