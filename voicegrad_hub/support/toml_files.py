"""TOML files, including those written on Windows."""

import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import Any

from .errors import VoiceGradError
from .strict_tables import TOO_DEEP, read_table_file
from .text_files import decode_unicode, line_of

_BACKSLASH = "between double quotes a backslash begins an escape, so write a Windows path with / or in single quotes"
# The parser's memory grows with the square of a dotted key's length.
_ENDLESS_KEY = re.compile(
    r"""^[ \t[]*+(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){64}""", re.MULTILINE
)


def read_toml(path: Path, paths: Iterable[str] = ()) -> dict[str, Any]:
    """`paths` are the dotted keys whose values are paths, in which backslashes become slashes.

    A VoiceGradError gives a cause that the caller puts the file's name to. An OSError is left as it is.
    """
    try:
        text = decode_unicode(read_table_file(path))
    except UnicodeDecodeError as error:
        raise VoiceGradError(
            f"line {line_of(error)} is not {error.encoding.upper()}; the file may be in a Windows code page (ANSI), "
            "so save it again with the encoding UTF-8"
        ) from error
    if _ENDLESS_KEY.search(text):
        raise VoiceGradError(TOO_DEEP)
    try:
        table = tomllib.loads(text)
        for key in paths:
            _mend_path(table, key)
    except RecursionError:
        raise VoiceGradError(TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        number = int(place[1]) if place else text.rstrip().count("\n") + 1
        line = text.split("\n")[number - 1].strip()
        if re.search(r'"[^"]*\\', line):
            raise VoiceGradError(f"line {number} ({line}): {_BACKSLASH}") from error
        hint = "; TOML needs straight quotes, not curly ones" if re.search("[“”‘’]", line) else ""
        raise VoiceGradError(f"{error}{hint}") from error
    return table


def _mend_path(table: Any, key: str) -> None:
    *parents, name = key.split(".")
    for parent in parents:
        table = table.get(parent) if isinstance(table, dict) else None
    if isinstance(table, dict) and name in table:
        table[name] = _mended(table[name], key)


def _mended(value: Any, key: str) -> Any:
    if not isinstance(value, str):
        return [_mended(item, key) for item in value] if isinstance(value, list) else value
    if re.search(r"[\b\t\n\f\r]", value):  # "data\train" is valid TOML, with a tab in it
        raise VoiceGradError(f"{key} is {value!r}: {_BACKSLASH}")
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", value):
        drive = PureWindowsPath(value).drive
        raise VoiceGradError(f"{key} is a Windows path on {drive}, which this system lacks; give a path on this one")
    return value.replace("\\", "/")
