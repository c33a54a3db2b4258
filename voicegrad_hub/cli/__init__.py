"""The `voicegrad` command. Each handler imports what it needs, so that `--help` answers at once."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..support.terminal import Parser, run
from . import convert, live, publish, turns, voices


def _benchmark(arguments: argparse.Namespace) -> None:
    from .benchmark.live import benchmark_exported, benchmark_live
    from .benchmark.memory import benchmark_lengths, benchmark_long, benchmark_video
    from .benchmark.speed import benchmark, benchmark_device, benchmark_folder

    if arguments.live:
        print(benchmark_live(arguments.model, arguments.minutes))
    elif arguments.exported:
        print(benchmark_exported(arguments.exported, arguments.rounds))
    elif arguments.device:
        print(benchmark_device(arguments.model, arguments.precision, arguments.device, arguments.rounds))
    elif arguments.folder:
        print(benchmark_folder(arguments.model, arguments.precision))
    elif arguments.video:
        print(benchmark_video(arguments.model, arguments.precision))
    elif arguments.long:
        print(benchmark_long(arguments.model, arguments.precision))
    elif arguments.lengths:
        print(benchmark_lengths(arguments.model, arguments.precision))
    else:
        print(benchmark(arguments.model, arguments.precision, arguments.rounds))


def command_line() -> Parser:
    parser = Parser(prog="voicegrad", description="Hear your own words in another voice.")
    parser.add_argument("--version", action="version", version=f"voicegrad {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    model = Parser(add_help=False)
    model.add_argument("--model", metavar="M", help="a folder or a Hub id (default: the bundled model)")

    convert.register(commands, model)
    live.register(commands, model)
    turns.register(commands, model)
    voices.register(commands, model)
    publish.register(commands, model)

    timing = commands.add_parser("benchmark", parents=[model], help="time a conversion beside two baselines")
    timing.add_argument("--precision", choices=["auto", "float32"], default="auto", help="auto takes bfloat16 or int8")
    timing.add_argument(
        "--rounds", type=int, default=5, metavar="N", help="timings of each, of which the median counts (default: 5)"
    )
    instead = timing.add_mutually_exclusive_group()
    instead.add_argument("--device", help="time one clip and many on this device, such as cuda, instead")
    instead.add_argument("--video", action="store_true", help="measure time and memory on long videos instead")
    instead.add_argument("--long", action="store_true", help="measure time and memory on 3 and 60 minutes instead")
    instead.add_argument("--lengths", action="store_true", help="measure memory over many lengths instead")
    instead.add_argument("--folder", action="store_true", help="time many short clips beside one file instead")
    instead.add_argument("--live", action="store_true", help="time a stream on one core instead")
    instead.add_argument("--exported", type=Path, metavar="DIR", help="time an exported graph instead")
    timing.add_argument("--minutes", type=float, default=1, metavar="N", help="the stream's length (default: 1)")
    timing.set_defaults(handler=_benchmark)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for i in reversed(range(len(words) - 1)):
        if words[i] == "--people" and words[i + 1].startswith("-,"):  # argparse would take it for an option
            words[i : i + 2] = ["=".join(words[i : i + 2])]
    return run(command_line(), words)
