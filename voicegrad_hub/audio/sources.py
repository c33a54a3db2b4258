"""The forms that recordings are handed over in: a file, a stream, an array, or a folder of files."""

import io
import numbers
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from ..support.errors import AudioError
from .containers import HEADER, TooLong, check_length, check_rate
from .decoding import Block, Recording

Source = (
    str
    | os.PathLike[str]
    | bytes
    | bytearray
    | memoryview
    | IO[bytes]
    | tuple[int, Any]
    | tuple[Any, int]
    | Mapping[str, Any]
)

MAX_STREAM_BYTES = 4 << 30
_FIRST_CHECK = 1 << 22  # bytes of a stream
_BLOCK = 1 << 18  # frames, or bytes


def name_of(source: object) -> str:
    """What messages call it."""
    if isinstance(source, Mapping):
        inner = source.get("audio")
        source = (inner if isinstance(inner, Mapping) else source).get("path") or inner
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if name == "<stdin>":
        return "standard input"
    return os.fsdecode(name) if isinstance(name, str | os.PathLike) else "the audio"


def _unwrapped(source: Any) -> Any:
    """The audio of a `datasets` row."""
    if isinstance(source, Mapping) and "audio" in source:
        source = {**source, "array": source["audio"]} if hasattr(source["audio"], "shape") else source["audio"]
    if hasattr(source, "get_all_samples"):  # a row holds a decoder since datasets 4
        samples = source.get_all_samples()
        return samples.sample_rate, samples.data
    if not isinstance(source, Mapping):
        return source
    if source.get("array") is not None:
        if not isinstance(source.get("sampling_rate"), numbers.Real):
            raise AudioError('its "array" needs a number as its "sampling_rate"')
        return source["sampling_rate"], source["array"]
    if (file := source.get("bytes") or source.get("path")) is None:
        raise AudioError(f'a row needs "array" and "sampling_rate", "bytes" or "path", but its keys are {list(source)}')
    return file


@contextmanager
def opened(source: Source, max_seconds: float) -> Iterator[IO[bytes] | tuple[float, np.ndarray]]:
    """A seekable file, or a rate and (frames, channels). The caller's own file is left open."""
    given = _unwrapped(source)
    if isinstance(given, str | os.PathLike):
        if "\0" in str(path := Path(os.fsdecode(given))):
            raise AudioError("it is not a file's name; give a file's content as bytes")
        if path.is_dir():
            raise AudioError("it is a folder")
        if path.exists() and not path.is_file():
            raise AudioError("it is not a regular file")
        with path.open("rb") as file:
            yield file
    elif isinstance(given, bytes | bytearray | memoryview):
        yield io.BytesIO(bytes(given))
    elif hasattr(given, "read"):
        with _seekable(given, max_seconds) as copy:
            yield copy
    else:
        yield _samples(given, max_seconds)


@contextmanager
def _seekable(file: Any, max_seconds: float) -> Iterator[IO[bytes]]:
    """A file is read from its start, since a writer leaves it anywhere, unless it stands where a header begins."""
    if getattr(file, "closed", False):
        raise AudioError("it is closed")
    try:
        binary = not isinstance(file, io.TextIOBase) and isinstance(file.read(0), bytes)
    except io.UnsupportedOperation:
        binary = False
    if not binary:
        raise AudioError('it must be opened for reading in binary mode, "rb"')
    can_seek = getattr(file, "seekable", bool)()
    if can_seek:
        start, head = file.tell(), file.read(64)
        file.seek(start if HEADER.match(head) or head.startswith(b"ID3") else 0)
    if can_seek and not file.tell() and type(getattr(file, "raw", file)) in (io.BytesIO, io.FileIO):
        try:
            yield file
        finally:
            file.seek(start)
        return
    with tempfile.TemporaryFile() as copy:  # a pipe cannot go back, and an archive does so slowly
        size, check_at = 0, _FIRST_CHECK
        while chunk := file.read(_BLOCK):
            if (size := size + copy.write(chunk)) > MAX_STREAM_BYTES:
                raise AudioError(f"it is larger than a stream's limit of {MAX_STREAM_BYTES >> 30} GiB; give its path")
            if size >= check_at:
                _check_start(copy, max_seconds)
                check_at = 2 * copy.seek(size)
        copy.seek(0)
        yield copy


def _check_start(file: IO[bytes], max_seconds: float) -> None:
    """Refuse a stream whose first bytes are already too long."""
    try:
        Recording(file, max_seconds)
    except TooLong:
        raise
    except AudioError:
        pass  # the rest may make sense of them


def _samples(pair: object, max_seconds: float) -> tuple[float, np.ndarray]:
    if not isinstance(pair, tuple | list) or len(pair) != 2 or sum(isinstance(x, numbers.Real) for x in pair) != 1:
        raise AudioError("it must be a path, bytes, a binary file, a datasets row, or a pair of an array and its rate")
    rate, array = pair if isinstance(pair[0], numbers.Real) else pair[::-1]
    check_rate(rate := float(rate))
    if isinstance(array, torch.Tensor):
        array = (array.float() if array.is_floating_point() else array).detach().cpu().numpy()
    try:
        array = np.asarray(array)
    except ValueError as error:
        raise AudioError("its samples are not an array") from error
    if array.dtype.kind not in "iuf":
        raise AudioError(f"its samples must be integers or floats, not {array.dtype}")
    if not array.size:
        raise AudioError("it is empty")
    if array.ndim > 2 and len(array) > 1:
        raise AudioError(f"its shape {array.shape} is that of a batch. Convert each clip by itself")
    shape, array = array.shape, np.atleast_2d(array.squeeze())
    if array.ndim != 2:
        raise AudioError(f"its shape {shape} is neither (samples,), (samples, channels) nor (channels, samples)")
    array = array.T if len(array) < array.shape[1] else array
    check_length(len(array) / rate, max_seconds)
    return rate, array


def array_blocks(rate: float, array: np.ndarray) -> Iterator[Block]:
    middle, scale = 0.0, 1.0
    if array.dtype.kind != "f":
        bits = array.dtype.itemsize * 8
        if bits > 16:  # Python's own integers, and decoders' 32-bit arrays, often hold 16-bit samples
            peak = max(int(array.max()), -int(array.min()))
            bits = next((size for size in (16, 32) if peak <= 2 ** (size - (array.dtype.kind == "i"))), 64)
        scale = 2.0 ** (bits - 1)
        middle = scale * (array.dtype.kind == "u")
    for start in range(0, len(array), _BLOCK):
        with np.errstate(over="ignore"):
            block = (array[start : start + _BLOCK].astype(np.float32) - np.float32(middle)) / np.float32(scale)
        yield round(rate), block


SUFFIXES = frozenset(
    ".3g2 .3ga .3gp .3gp2 .3gpp .3gpp2 .aac .ac3 .adts .aif .aifc .aiff .amr .asf .au .avi .awb .bwf .caf .eac3 .ec3 "
    ".f4a .f4v .flac .flv .m2t .m2ts .m4a .m4b .m4r .m4v .mka .mkv .mov .mp2 .mp3 .mp4 .mpa .mpeg .mpg .mpga .mts "
    ".nist .oga .ogg .ogv .ogx .opus .qt .rf64 .snd .sph .spx .ts .vob .w64 .wav .wave .weba .webm .wma .wmv "
    ".wv".split()
)


def survey(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files whose names say audio or video, and what else is there, both in order. Hidden names are in neither.

    A subfolder that cannot be opened is in the second list.
    """
    found: list[Path] = []
    others: list[Path] = []
    seen = set()
    for parent, folders, files in os.walk(folder, onerror=lambda e: others.append(Path(e.filename)), followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in files:
            if not name.startswith("."):
                (found if Path(name).suffix.lower() in SUFFIXES else others).append(Path(parent, name))
    return sorted(found), sorted(others)


def find_recordings(folder: Path) -> list[Path]:
    return survey(folder)[0]
