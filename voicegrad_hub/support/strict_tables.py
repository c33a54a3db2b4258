"""Strict reading of JSON and TOML tables into dataclasses."""

import dataclasses
import math
import reprlib
import sys
import types
import typing
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar

from .errors import VoiceGradError

T = TypeVar("T")

MAX_TABLE_BYTES = 8 << 20  # about 100,000 voices
TOO_LARGE = f"it is larger than the limit of {MAX_TABLE_BYTES >> 20} MiB"
TOO_DEEP = "its tables or lists are nested too deeply"

_hints: Callable[[Any], dict[str, Any]] = cache(typing.get_type_hints)


def read_table_file(path: Path) -> bytes:
    """Parsing takes many times a file's size in memory, so a huge one is refused unread."""
    with path.open("rb") as file:
        content = file.read(MAX_TABLE_BYTES + 1)
    if len(content) > MAX_TABLE_BYTES:
        raise VoiceGradError(TOO_LARGE)
    return content


def at_least(minimum: float, default: Any = dataclasses.MISSING, at_most: float = math.inf) -> Any:
    """A numeric field that `parse` keeps within bounds."""
    return dataclasses.field(default=default, metadata={"range": (minimum, at_most)})


def parse(kind: type[T], table: object, where: str = "") -> T:
    """Build the dataclass `kind`. An unknown, missing or mistyped key is an error that names it.

    A class with a static method `variant` chooses with it a subclass, and the keys to give that.
    """
    if not isinstance(table, Mapping):
        raise VoiceGradError(f"{where.rstrip('.') or 'the file'} must be a table of keys and values")
    chosen: tuple[type[T], Mapping[str, Any]] = getattr(kind, "variant", lambda same: (kind, same))(table)
    kind, table = chosen
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    hints = _hints(kind)
    values = {}
    for key, value in table.items():
        if key not in fields:
            raise VoiceGradError(f"unknown key {where + key!r}; the keys here are {', '.join(fields)}")
        values[key] = _value(hints[key], value, where + key)
        if value is not None and "range" in fields[key].metadata:
            low, high = fields[key].metadata["range"]
            if not low <= value <= high:
                bounds = f"at least {low}" if high == math.inf else f"from {low} to {high}"
                raise VoiceGradError(f"{where + key!r} must be {bounds}, not {reprlib.repr(value)}")
    for name, field in fields.items():
        if name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise VoiceGradError(f"the key {where + name!r} is missing")
    return kind(**values)


def _value(hint: Any, value: Any, where: str) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):  # only `X | None`
        return None if value is None else _value(arguments[0], value, where)
    if origin is Literal:
        if value not in arguments:
            raise VoiceGradError(
                f"{where!r} must be one of {', '.join(map(repr, arguments))}, not {reprlib.repr(value)}"
            )
        return value
    if origin is tuple:
        if not isinstance(value, list | tuple):
            raise VoiceGradError(f"{where!r} must be a list")
        return tuple(_value(arguments[0], item, f"{where}[{i}]") for i, item in enumerate(value))
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return parse(hint, value, where + ".")
    if hint is float and type(value) is int:
        if abs(value) > sys.float_info.max:
            raise VoiceGradError(f"{where!r} is too large")
        return float(value)
    if type(value) is not hint:
        raise VoiceGradError(f"{where!r} must be of type {hint.__name__}, not {reprlib.repr(value)}")
    return value
