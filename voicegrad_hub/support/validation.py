"""Reading a config's or a recipe's text, and checking its tables with pydantic."""

import reprlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError

from .errors import VoiceGradError

T = TypeVar("T")

MAX_TABLE_BYTES = 8 << 20  # about 100,000 voices
TOO_LARGE = f"it is larger than the limit of {MAX_TABLE_BYTES >> 20} MiB"
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def decoded(content: bytes) -> str:
    """A text file as editors and spreadsheets save it, with plain line ends."""
    from charset_normalizer import from_bytes

    if (text := from_bytes(content, cp_isolation=_ENCODINGS).best()) is None:
        raise VoiceGradError("it is not text in a known encoding. Save it as UTF-8")
    return str(text).replace("\r\n", "\n").replace("\r", "\n")


def read_small(path: Path) -> bytes:
    """Parsing takes many times a file's size in memory, so a huge one is refused unread."""
    with path.open("rb") as file:
        content = file.read(MAX_TABLE_BYTES + 1)
    if len(content) > MAX_TABLE_BYTES:
        raise VoiceGradError(TOO_LARGE)
    return content


def _adapter(kind: Any) -> TypeAdapter[Any]:
    """For a dataclass, which takes no unknown key. Pydantic accepts that setting only around a type of its own."""
    return TypeAdapter(kind | None, config=ConfigDict(extra="forbid"))


adapter: Callable[[Any], TypeAdapter[Any]] = cache(_adapter)


def parse(kind: type[T], table: dict[str, Any]) -> T:
    """Build the dataclass `kind`. An unknown, missing or mistyped key is an error that names it."""
    try:
        built: T = adapter(kind).validate_python(table)
    except ValidationError as error:
        fault = error.errors()[0]
        key = repr("".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])[1:])
        words = {"unexpected_keyword_argument": f"unknown key {key}", "missing": f"the key {key} is missing"}
        usual = f"{key} is {reprlib.repr(fault['input'])}: {fault['msg'].removeprefix('Value error, ')}"
        raise VoiceGradError(words.get(fault["type"], usual)) from error
    return built
