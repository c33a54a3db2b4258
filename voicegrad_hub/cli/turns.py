"""`voicegrad turns`."""

import argparse
import sys
from pathlib import Path

from ..support.errors import VoiceGradError
from ..support.files import replacing
from ..support.terminal import Commands, Parser, say
from ..support.text import clock
from .options import load

_LANE = 10  # columns


def _table(turns: list[tuple[float, float, int]]) -> str:
    """Each person has a lane of their own, with a mark for every two seconds."""
    rows = [f"{'start':>9} {'end':>9}  person"]
    for start, end, person in turns:
        marks = "#" * min(max(round((end - start) / 2), 1), _LANE - 1)
        rows.append(f"{clock(start):>9} {clock(end):>9}  {person:>6}  {' ' * _LANE * person}{marks}")
    return "\n".join(rows)


def _turns(arguments: argparse.Namespace) -> None:
    from ..conversion.given_turns import rttm

    if (output := arguments.output) and output.suffix.lower() != ".rttm":
        raise VoiceGradError(f"Cannot write {output}: its name must end in .rttm.")
    model = load(arguments.model)
    source = sys.stdin.buffer if arguments.input == "-" else arguments.input
    turns = model.turns(source, arguments.people, track=arguments.track)
    if output:
        output.parent.mkdir(parents=True, exist_ok=True)
        with replacing(output) as partial:
            partial.write_text(rttm(turns, Path(arguments.input).stem), "utf-8", errors="replace")
    if not turns:
        say("Nobody speaks.")
        return
    print(_table(turns), flush=True)
    for person in sorted({turn[2] for turn in turns}):
        say(f"Person {person} speaks for {clock(sum(end - start for start, end, who in turns if who == person))}.")


def register(commands: Commands, model: Parser) -> None:
    turns = commands.add_parser("turns", parents=[model], help="say who speaks when")
    turns.add_argument("input", metavar="IN", help="an audio or video file, or - for a pipe")
    turns.add_argument("--people", type=int, metavar="N", help="how many there are (default: estimated)")
    turns.add_argument("--track", type=int, metavar="N", help="the sound track, counted from 1")
    turns.add_argument("--output", type=Path, metavar="FILE.rttm", help="also write them, for `convert --turns`")
    turns.set_defaults(handler=_turns)
