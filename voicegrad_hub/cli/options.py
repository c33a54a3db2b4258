"""Values that several commands take."""

import argparse
import re


def seconds(text: str) -> float:
    """From 83.5, 1:23.5 or 0:01:23.5."""
    if not re.fullmatch(r"\d+\.?\d*|\.\d+|\d+(:[0-5]?\d){1,2}(\.\d*)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time; give seconds, such as 83.5, or 1:23.5")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))


def positive(text: str) -> float:
    if not re.fullmatch(r"\d{1,9}\.?\d*|\.\d+", text) or not float(text):
        raise argparse.ArgumentTypeError(f"must be a number above 0, not {text!r}")
    return float(text)


def add_between(command: argparse.ArgumentParser, purpose: str) -> None:
    command.add_argument(
        "--between",
        action="append",
        nargs=2,
        type=seconds,
        metavar=("START", "END"),
        help=f"{purpose} only this time, as 83.5 or 1:23.5; repeat it for several spans",
    )


def add_one_person(command: argparse.ArgumentParser) -> None:
    command.add_argument("--people", type=int, choices=[1], help="it is all one person, though it may sound like more")
