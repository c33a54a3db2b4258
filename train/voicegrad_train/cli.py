"""The `voicegrad-train` command. Each handler imports what it needs, so that `--help` answers at once."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from voicegrad_hub.support.errors import VoiceGradError
from voicegrad_hub.support.terminal import run, say

_REPORTS = ["parallel", "unseen", "room", "hard", "paper", "levels", "controls"]


def _fit(arguments: argparse.Namespace) -> None:
    from .recipe import read_recipe

    recipe = read_recipe(arguments.recipe)

    from .processes import join
    from .training.fit import fit

    with join() as processes:
        fit(
            recipe,
            arguments.corpus or arguments.recipe.parent,
            arguments.output,
            processes,
            arguments.cache,
            arguments.stage,
        )
        if processes.leads:
            say(f"The checkpoint is in {arguments.output}.")


def _add_voice(arguments: argparse.Namespace) -> None:
    from .training.add_voice import STEPS, add_voice

    steps = STEPS if arguments.steps is None else arguments.steps
    add_voice(arguments.folder, arguments.name, arguments.output, arguments.model, arguments.description, steps)
    say(f"Added {arguments.name!r}. Listen to {arguments.output / 'sample.wav'}.")


def _evaluate(arguments: argparse.Namespace) -> None:
    from voicegrad_hub import VoiceGrad
    from voicegrad_hub.hub.card import figures_table
    from voicegrad_hub.hub.locating import locate
    from voicegrad_hub.networks.config import Figures

    from .evaluation import reports
    from .evaluation.conditions import CONDITIONS, ROOM
    from .evaluation.trials import Evaluator

    corpus, split = arguments.corpus, arguments.split
    if arguments.record and arguments.model and not Path(arguments.model).is_dir():
        raise VoiceGradError("--record writes into the checkpoint, so --model must be a folder.")
    model = VoiceGrad.from_pretrained(arguments.model, device="auto", precision=arguments.precision)
    evaluator = Evaluator(model, corpus, arguments.references or corpus / "voices", arguments.limit)
    targets = arguments.speakers or model.speakers
    parallel = evaluator.parallel_trials(split, targets)
    strangers = "unseen" if split == "test" else split
    wanted = arguments.reports or ["parallel"] * bool(parallel) + ["unseen", "room"] * (corpus / strangers).is_dir()
    if not wanted or (not parallel and set(wanted) - {"unseen", "room", "hard"}):
        raise VoiceGradError(
            f"{corpus / split} has no sentence, as files of one name, read by a voice and another speaker."
        )

    rows: list[Figures] = []
    if "parallel" in wanted:
        rows += reports.parallel_rows(evaluator, split, parallel)
    hard = [("room" if condition == ROOM else "hard", condition) for condition in CONDITIONS]
    for report, condition in [("unseen", None), *hard]:
        if report in wanted:
            trials = evaluator.open_trials(strangers, targets, arguments.voices_per_clip, condition)
            if not trials:
                raise VoiceGradError(f"{corpus / strangers} has no speaker other than the target.")
            name = f"{strangers}, {condition or 'any speaker'}"
            rows += reports.open_rows(evaluator, name, trials, each_voice=report == "unseen")
    if rows:
        print(figures_table(rows), end="\n\n", flush=True)
        if arguments.record:
            reports.record(locate(arguments.model), rows)
    if "paper" in wanted:
        print(reports.paper_table(evaluator, parallel), end="\n\n", flush=True)
    if "controls" in wanted:
        print(reports.control_table(evaluator, parallel), end="\n\n", flush=True)
    if "levels" in wanted:
        arguments.pictures.mkdir(parents=True, exist_ok=True)
        reports.plot_journey(evaluator, parallel[0], arguments.pictures / "journey.png")
        reports.plot_levels(evaluator, parallel, arguments.pictures / "levels.png")
        say(f"Drew journey.png and levels.png in {arguments.pictures}.")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="voicegrad-train", description="Train and measure VoiceGrad models.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    model = argparse.ArgumentParser(add_help=False)
    model.add_argument("--model", metavar="M", help="a folder or a Hub id (default: the bundled model)")

    fit = commands.add_parser("fit", help="train a recipe, or go on with one")
    fit.add_argument("recipe", type=Path, metavar="RECIPE", help="a TOML file")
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
    fit.set_defaults(handler=_fit)

    add = commands.add_parser("add-voice", parents=[model], help="add a voice from about 90 seconds of speech")
    add.add_argument("folder", type=Path, metavar="FOLDER", help="recordings of one speaker")
    add.add_argument("--name", required=True, help="the new voice's id")
    add.add_argument("--output", type=Path, required=True, metavar="DIR", help="a new folder for the checkpoint")
    add.add_argument("--description", default="", help="a few words for the demo's list")
    add.add_argument("--steps", type=_count, metavar="N", help="training steps (default: 1000)")
    add.set_defaults(handler=_add_voice)

    evaluate = commands.add_parser("evaluate", parents=[model], help="measure MOS, similarity, CER and MCD")
    evaluate.add_argument(
        "--corpus", type=Path, required=True, metavar="DIR", help="holds test/, unseen/, voices/ and transcripts.tsv"
    )
    evaluate.add_argument("--split", default="test", help="test (the default), or valid for choosing settings")
    evaluate.add_argument("--reports", nargs="+", choices=_REPORTS, help="(default: parallel unseen room)")
    evaluate.add_argument("--speakers", nargs="+", metavar="ID", help="the voices to convert into (default: all)")
    evaluate.add_argument(
        "--references", type=Path, metavar="DIR", help="a folder of real speech for each voice (default: voices/)"
    )
    evaluate.add_argument(
        "--voices-per-clip", type=_count, default=1, metavar="N", help="for strangers (default: 1, in turn)"
    )
    evaluate.add_argument("--limit", type=_count, metavar="N", help="use only N sentences or clips")
    evaluate.add_argument("--precision", choices=["auto", "float32"], default="auto")
    evaluate.add_argument("--pictures", type=Path, default=Path(), metavar="DIR", help="where levels draws")
    evaluate.add_argument("--record", action="store_true", help="write the figures into the checkpoint and its card")
    evaluate.set_defaults(handler=_evaluate)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return run(_parser(), argv)
    except ModuleNotFoundError as error:
        say(f"voicegrad-train needs {error.name}. Install the project with its `train` extra.")
        return 1


if __name__ == "__main__":
    sys.exit(main())
