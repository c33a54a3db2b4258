"""The `voicegrad-train` command. Each handler imports what it needs, so that `--help` answers at once."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from voicegrad_hub.cli.options import add_one_person, add_sampler, add_shifts
from voicegrad_hub.support.terminal import Parser, run, say

_REPORTS = (
    "parallel unseen room real-rooms hard languages learned references voice-files new-voices formants vocoder "
    "singing background turns top-band paper levels controls"
).split()
_FIGURES = "mos dnsmos similarity identity leak cer mcd".split()


def _fit(arguments: argparse.Namespace) -> None:
    from .processes import join
    from .recipe import find_recipe, read_recipe, stage_names
    from .trainer.fit import fit
    from .trainer.old_runs import upgrade

    file, corpus = find_recipe(arguments.recipe), arguments.corpus or arguments.recipe.parent
    with join() as processes:
        if processes.leads:
            upgrade(arguments.output, stage_names(file))
        processes.wait()
        recipe = read_recipe(file).shortened(arguments.steps)
        fit(recipe, corpus, arguments.output, processes, arguments.cache, arguments.stage)
        if processes.leads:
            say(f"The checkpoint is in {arguments.output}.")


def _add_voice(arguments: argparse.Namespace) -> None:
    from .trainer.add_voice import add_voice

    options = arguments.model, arguments.description, arguments.people == 1
    add_voice(arguments.folder, arguments.name, arguments.output, *options)
    say(f"Added {arguments.name!r}. Listen to {arguments.output / 'sample.wav'}.")


def _evaluate(arguments: argparse.Namespace) -> None:
    from .evaluation.command import evaluate

    evaluate(arguments)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _limit(text: str) -> tuple[str, int]:
    """A report's name, or "" for every report, and a count."""
    report, _, count = text.rpartition("=")
    if report and report not in _REPORTS:
        raise argparse.ArgumentTypeError(f"there is no report {report!r}; there are {', '.join(_REPORTS)}")
    return report, _count(count)


def command_line() -> Parser:
    parser = Parser(prog="voicegrad-train", description="Train and measure VoiceGrad models.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    model = Parser(add_help=False)
    model.add_argument("--model", metavar="M", help="a folder or a Hub id (default: the bundled model)")

    fit = commands.add_parser("fit", help="train a recipe, or resume its run")
    fit.add_argument(
        "recipe", type=Path, metavar="RECIPE", help="a TOML file, or one of the paper's by name, such as paper-dpm-bnf"
    )
    fit.add_argument(
        "--output", type=Path, required=True, metavar="DIR", help="the checkpoint's folder; the run is kept inside"
    )
    fit.add_argument(
        "--corpus", type=Path, metavar="DIR", help="where the recipe's folders are (default: beside the recipe)"
    )
    fit.add_argument(
        "--cache", type=Path, metavar="DIR", help="for features, which runs can share (default: in the output)"
    )
    fit.add_argument("--stage", metavar="NAME", help="train only this stage, to run independent stages side by side")
    fit.add_argument("--steps", type=_count, metavar="N", help="shorten every stage to at most this many steps")
    fit.set_defaults(handler=_fit)

    add = commands.add_parser("add-voice", parents=[model], help="add a voice from about 90 seconds of speech")
    add.add_argument("folder", type=Path, metavar="FOLDER", help="recordings of one speaker")
    add.add_argument("--name", required=True, help="the new voice's id")
    add.add_argument("--output", type=Path, required=True, metavar="DIR", help="a new folder for the checkpoint")
    add.add_argument("--description", default="", help="a few words for the demo's list")
    add_one_person(add)
    add.set_defaults(handler=_add_voice)

    evaluate = commands.add_parser("evaluate", parents=[model], help="measure words, likeness and naturalness")
    evaluate.add_argument(
        "--sources", type=Path, metavar="FOLDER", help="recordings to convert, with or without a transcripts.tsv"
    )
    evaluate.add_argument("--corpus", type=Path, metavar="DIR", help="holds the folders that the chosen reports use")
    evaluate.add_argument("--split", default="test", help="test (the default), or valid for choosing settings")
    evaluate.add_argument(
        "--reports",
        nargs="+",
        choices=_REPORTS,
        metavar="REPORT",
        help=f"{', '.join(_REPORTS)} (default: parallel unseen room; with --sources or --live, unseen)",
    )
    evaluate.add_argument(
        "--figures",
        nargs="+",
        choices=_FIGURES,
        metavar="FIGURE",
        help=f"measure only these: {', '.join(_FIGURES)}",
    )
    evaluate.add_argument("--speakers", nargs="+", metavar="ID", help="the voices to convert into (default: all)")
    evaluate.add_argument(
        "--references",
        type=Path,
        metavar="DIR",
        help="a folder of real speech for each voice (default: voices/, then test-studio/)",
    )
    evaluate.add_argument(
        "--voices-per-clip", type=_count, default=1, metavar="N", help="target voices for each source clip (default: 1)"
    )
    evaluate.add_argument(
        "--clips-per-voice",
        type=_count,
        default=2,
        metavar="N",
        help="for learned, references, voice-files, new-voices and top-band (default: 2)",
    )
    evaluate.add_argument(
        "--verifier", type=Path, metavar="FILE.onnx", help="a speaker verifier, such as CAM++, for identity and leak"
    )
    evaluate.add_argument("--cache", type=Path, metavar="DIR", help="keeps the judges' scores between runs")
    evaluate.add_argument(
        "--limit",
        type=_limit,
        nargs="+",
        action="extend",
        default=[],
        metavar="[REPORT=]N",
        help="use only N clips, sentences, speakers or conversations, evenly chosen: in every report, or in one",
    )
    evaluate.add_argument("--precision", choices=["auto", "float32"], default="auto")
    evaluate.add_argument(
        "--pictures", type=Path, default=Path(), metavar="DIR", help="for the plots of levels and top-band"
    )
    evaluate.add_argument("--overwrite", action="store_true", help="replace the pictures or the JSON file")
    evaluate.add_argument("--json", type=Path, metavar="FILE", help="also write each clip's figures")
    evaluate.add_argument(
        "--converted",
        type=Path,
        metavar="FOLDER",
        help="score another system's outputs, which are named as the sources",
    )
    add_sampler(evaluate)
    add_shifts(evaluate)
    evaluate.set_defaults(pitch_shift=None, formant_shift=None)
    evaluate.add_argument(
        "--record", action="store_true", help="write the main figures into the checkpoint and its card"
    )
    evaluate.add_argument("--live", action="store_true", help="convert through a stream")
    evaluate.add_argument(
        "--allow-fewer", action="store_true", help="let --record replace a row that has more clips or figures"
    )
    evaluate.set_defaults(handler=_evaluate)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return run(command_line(), argv)
    except ModuleNotFoundError as error:
        say(f"voicegrad-train needs {error.name}. Install the project with its `train` extra.")
        return 1


if __name__ == "__main__":
    sys.exit(main())
