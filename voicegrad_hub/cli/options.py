"""Options that are easily mistaken, and values that several commands take."""

import argparse
import re
from typing import Any

from ..support.terminal import say


class Once(argparse.Action):
    """Of repeated options the last counts, as ever, but not in silence."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, option: str | None = None) -> None:
        if (earlier := getattr(namespace, self.dest)) not in (None, value):
            advice = " For a voice for each person, use --people A,B." * parser.prog.endswith("convert")
            say(f"voicegrad: warning: {option} was given twice, so {str(earlier)!r} is ignored.{advice}")
        setattr(namespace, self.dest, value)


class MeantAsATime(argparse.Action):
    """`--start` is short for `--start-level`, though it reads as a time."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, option: str | None = None) -> None:
        say(
            f"voicegrad: warning: {option} is taken for --start-level, a noise level, and a low one leaves the voice "
            "unchanged. To convert from some time on, use --between START END."
        )
        setattr(namespace, self.dest, value)


def seconds(text: str) -> float:
    """From 83.5, 1:23.5 or 0:01:23.5."""
    if not re.fullmatch(r"\d+\.?\d*|\.\d+|\d+(:[0-5]?\d){1,2}(\.\d*)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time; give seconds, such as 83.5, or 1:23.5")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))


def positive(text: str) -> float:
    if not re.fullmatch(r"\d{1,9}\.?\d*|\.\d+", text) or not float(text):
        raise argparse.ArgumentTypeError(f"must be a number above 0, not {text!r}")
    return float(text)
