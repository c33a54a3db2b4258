"""`voicegrad-train evaluate`: which reports to make, and where they go."""

import argparse
from collections.abc import Callable
from pathlib import Path

from voicegrad_hub import VoiceGrad, VoiceGradError
from voicegrad_hub.hub.locating import locate
from voicegrad_hub.support.text import spelt_as_in

from . import background, full_band, learned, paper, reports, turns
from .figures import Report, for_card
from .material import Material
from .record import record, weights_in
from .trials import FIGURES, Evaluator, Request, parallel_trials
from .verdicts import Panel
from .verifier import Verifier

Reports = dict[str, Callable[[Evaluator, Request], Report]]

FOR_THE_CARD: Reports = {
    "parallel": reports.parallel,
    "unseen": reports.unseen,
    "room": reports.room,
    "real-rooms": reports.real_rooms,
    "hard": reports.hard,
    "languages": reports.languages,
    "learned": learned.learned,
}
OTHERS: Reports = {
    "references": learned.references,
    "voice-files": learned.voice_files,
    "vocoder": learned.vocoder,
    "singing": reports.singing,
    "background": background.background,
    "turns": turns.turns,
    "top-band": full_band.report,
    "paper": paper.paper,
    "levels": paper.levels,
    "controls": reports.controls,
}
_PICTURES = {"levels": ("journey.png", "levels.png"), "top-band": ("top-band.png",)}
_LIVE = FOR_THE_CARD.keys() - {"parallel"}


def _check(arguments: argparse.Namespace) -> None:
    if not arguments.corpus and not arguments.sources:
        raise VoiceGradError("Give --sources, a folder of recordings, or --corpus.")
    for option in ("corpus", "sources", "references"):
        if (folder := getattr(arguments, option)) and not folder.is_dir():
            raise VoiceGradError(f"--{option} must be a folder, and {folder} is not one.")
    if arguments.record and arguments.model and not Path(arguments.model).is_dir():
        raise VoiceGradError("--record writes into the checkpoint, so --model must be a folder.")
    if arguments.live and not set(arguments.reports or ()) <= _LIVE:
        raise VoiceGradError(f"With --live, the reports are {', '.join(sorted(_LIVE))}.")
    if not arguments.verifier and {"identity", "leak"} & set(arguments.figures or ()):
        raise VoiceGradError("Identity and leak need --verifier.")
    for file in (arguments.pictures / name for report in arguments.reports or () for name in _PICTURES.get(report, ())):
        if file.exists() and not arguments.overwrite:
            raise VoiceGradError(f"{file} exists already. Pass --overwrite to replace it, or another --pictures.")


def _default_reports(material: Material, targets: list[str], live: bool) -> list[str]:
    if live or material.sources:
        return ["unseen"]
    parallel = material.has(material.split) and parallel_trials(material, Request(targets))
    if not parallel:
        return ["unseen", "room"]
    return ["parallel", "unseen", "room"] if material.strangers_folder.is_dir() else ["parallel"]


def evaluate(arguments: argparse.Namespace) -> None:
    _check(arguments)
    panel = Panel(arguments.cache, Verifier(arguments.verifier) if arguments.verifier else None)
    weights = weights_in(locate(arguments.model)) if arguments.record else ""
    model = VoiceGrad.from_pretrained(arguments.model, device="auto", precision=arguments.precision)
    targets = list(dict.fromkeys(spelt_as_in(name, model.speakers) for name in arguments.speakers or model.speakers))
    if unknown := [target for target in targets if target not in model.speakers]:
        raise VoiceGradError(f"There is no voice {unknown[0]!r}. The model has: {', '.join(model.speakers)}.")
    material = Material(arguments.corpus, arguments.sources, arguments.references, arguments.split)
    evaluator = Evaluator(model, material, panel, arguments.figures or FIGURES, arguments.live)
    wanted, limits = arguments.reports or _default_reports(material, targets, arguments.live), dict(arguments.limit)
    request = Request(targets, None, arguments.voices_per_clip, arguments.clips_per_voice, arguments.pictures)

    def make(name: str) -> Report:
        try:
            report = (FOR_THE_CARD | OTHERS)[name](evaluator, request._replace(limit=limits.get(name, limits.get(""))))
        except VoiceGradError as error:
            raise VoiceGradError(f"Cannot make the report {name!r}. {error}") from error
        if report.text:
            print(report.text, end="\n\n", flush=True)
        return report

    rows = [for_card(row) for name in FOR_THE_CARD if name in wanted for row in make(name).for_card]
    if arguments.record and rows:
        record(locate(arguments.model), weights, rows, arguments.allow_fewer)
    for name in OTHERS:
        if name in wanted:
            make(name)
