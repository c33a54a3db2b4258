"""`voicegrad-train evaluate`: which reports to make, and where they go."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from voicegrad_hub import VoiceGrad, VoiceGradError
from voicegrad_hub.hub.card import figures_table
from voicegrad_hub.hub.locating import locate
from voicegrad_hub.networks.config import Figures
from voicegrad_hub.support.terminal import say

from . import anyone, full_band, reports
from .conditions import CONDITIONS, REAL_ROOM, ROOM, SUNG
from .trials import Evaluator, Trial
from .verdicts import Panel
from .verifier import Verifier

_NEED_PARALLEL = {"parallel", "paper", "levels", "controls"}
_LIVE = {"unseen", "room", "real-rooms", "hard", "languages", "learned"}
_CONDITIONS: dict[str, list[str | None]] = {
    "unseen": [None],
    "room": [ROOM],
    "real-rooms": [REAL_ROOM],
    "hard": [condition for condition in CONDITIONS if condition not in (ROOM, SUNG)],
}


def _rows(
    evaluator: Evaluator, arguments: argparse.Namespace, wanted: list[str], strangers: str, targets: list[str]
) -> Iterator[Figures]:
    """The figures that a card can hold, but for the parallel ones."""
    for report, conditions in _CONDITIONS.items():
        for condition in conditions if report in wanted else ():
            if not (trials := evaluator.open_trials(strangers, targets, arguments.voices_per_clip, condition)):
                raise VoiceGradError(f"{evaluator.corpus / strangers} has no speaker other than the target.")
            name = f"{strangers}, {condition or 'any speaker'}"
            yield from reports.open_rows(evaluator, name, trials, each_voice=report == "unseen" and not evaluator.live)
    if "languages" in wanted:
        yield from anyone.language_rows(evaluator, targets)
    if "learned" in wanted:
        yield from anyone.learned_rows(evaluator, strangers, arguments.clips_per_voice)


def _tables(
    evaluator: Evaluator,
    arguments: argparse.Namespace,
    wanted: list[str],
    strangers: str,
    targets: list[str],
    parallel: list[Trial],
) -> Iterator[str]:
    if "paper" in wanted:
        yield reports.paper_table(evaluator, parallel)
    if "controls" in wanted:
        yield reports.control_table(evaluator, parallel)
    if "singing" in wanted:
        yield anyone.singing_table(evaluator, strangers, targets)
    if "references" in wanted:
        yield anyone.reference_table(evaluator, strangers, arguments.clips_per_voice)
    if {"levels", "top-band"} & set(wanted):
        arguments.pictures.mkdir(parents=True, exist_ok=True)
    if "top-band" in wanted:
        yield full_band.resynthesis_table(evaluator)
        yield full_band.voices_table(evaluator, strangers, targets, arguments.clips_per_voice)
        trial = evaluator.open_trials(strangers, targets, 1)[0]
        full_band.plot_top_band(evaluator, trial, arguments.pictures / "top-band.png")
        say(f"Drew top-band.png in {arguments.pictures}.")
    if "levels" in wanted:
        reports.plot_journey(evaluator, parallel[0], arguments.pictures / "journey.png")
        reports.plot_levels(evaluator, parallel, arguments.pictures / "levels.png")
        say(f"Drew journey.png and levels.png in {arguments.pictures}.")


def evaluate(arguments: argparse.Namespace) -> None:
    corpus, split = arguments.corpus, arguments.split
    if arguments.record and arguments.model and not Path(arguments.model).is_dir():
        raise VoiceGradError("--record writes into the checkpoint, so --model must be a folder.")
    panel = Panel(arguments.cache, Verifier(arguments.verifier) if arguments.verifier else None)
    model = VoiceGrad.from_pretrained(arguments.model, device="auto", precision=arguments.precision)
    references = [arguments.references] if arguments.references else [corpus / "voices", corpus / f"{split}-studio"]
    evaluator = Evaluator(model, corpus, references, arguments.limit, split, panel, arguments.live)
    targets = arguments.speakers or model.speakers
    parallel = evaluator.parallel_trials(split, targets)
    strangers = "unseen" if split == "test" else split
    wanted = arguments.reports or ["parallel"] * bool(parallel) + ["unseen", "room"] * (corpus / strangers).is_dir()
    if arguments.live and not set(wanted := arguments.reports or ["unseen"]) <= _LIVE:
        raise VoiceGradError(f"With --live, the reports are {', '.join(sorted(_LIVE))}.")
    if not wanted or (not parallel and _NEED_PARALLEL & set(wanted)):
        raise VoiceGradError(
            f"{corpus / split} has no sentence, as files of one name, read by a voice and another speaker."
        )

    rows = list(reports.parallel_rows(evaluator, split, parallel)) if "parallel" in wanted else []
    if rows := rows + list(_rows(evaluator, arguments, wanted, strangers, targets)):
        rows = [replace(row, name=f"live, {row.name}") if arguments.live else row for row in rows]
        print(figures_table(rows), end="\n\n", flush=True)
        if arguments.record:
            reports.record(locate(arguments.model), rows, arguments.allow_fewer)
    for table in _tables(evaluator, arguments, wanted, strangers, targets, parallel):
        print(table, end="\n\n", flush=True)
