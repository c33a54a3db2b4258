"""`voicegrad-train evaluate`: which reports to make, and where they go."""

import argparse
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from voicegrad_hub import VoiceGrad, VoiceGradError
from voicegrad_hub.hub.card import write_card
from voicegrad_hub.hub.checkpoint import fingerprint, read_checkpoint, without_stale_figures
from voicegrad_hub.hub.locating import CONFIG_FILE, locate
from voicegrad_hub.networks.config import Evaluation, Figures, write_config
from voicegrad_hub.support.files import replacing
from voicegrad_hub.support.text import spelt_as_in

from . import background, full_band, learned, new_voices, paper, reports, turns
from .figures import Report, for_card, of_each_clip
from .judges import Verifier
from .material import Material
from .trials import FIGURES, Evaluator, Request, parallel_trials
from .verdicts import Panel


def weights_in(folder: Path) -> str:
    return fingerprint(read_checkpoint(folder)[1])


def _check_no_loss(old: Figures, new: Figures) -> None:
    if new.clips < old.clips:
        raise VoiceGradError(
            f"Nothing was recorded: the card's row {old.name!r} is from {old.clips} clips, and the new one from "
            f"{new.clips}. Check --voices-per-clip, --speakers and --limit, or add --allow-fewer."
        )
    lost = [key for key, value in asdict(new).items() if value is None and getattr(old, key) is not None]
    if lost := [key for key in lost if "dnsmos" not in key and key != "cer_margin"]:
        raise VoiceGradError(
            f"Nothing was recorded: the card's row {old.name!r} has {', '.join(lost)}, and the new one has not. "
            "Check --verifier and --figures, or add --allow-fewer."
        )


def record(folder: Path, weights: str, rows: Sequence[Figures], allow_fewer: bool = False) -> None:
    """`weights` is the fingerprint of those that were measured. Earlier rows stay only if they are of the same."""
    config, networks = read_checkpoint(folder)
    if fingerprint(networks) != weights:
        raise VoiceGradError(f"Nothing was recorded: the weights in {folder} changed while they were being measured.")
    earlier = without_stale_figures(config, networks).evaluation
    merged = {row.name: row for row in (earlier.rows if earlier else ())}
    for row in rows:
        if row.name in merged and not allow_fewer:
            _check_no_loss(merged[row.name], row)
        merged[row.name] = row
    config = replace(config, evaluation=Evaluation(weights, tuple(merged.values())))
    write_config(folder / CONFIG_FILE, config)
    write_card(folder, config)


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
    "new-voices": new_voices.new_voices,
    "formants": new_voices.formants,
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
_SETTINGS = "sampler start_level bnf steps temperature guidance intonation pitch_shift formant_shift".split()
_LIVE = FOR_THE_CARD.keys() - {"parallel"}


def _check(arguments: argparse.Namespace, settings: dict[str, Any]) -> None:
    if not arguments.corpus and not arguments.sources:
        raise VoiceGradError("Give --sources, a folder of recordings, or --corpus.")
    for option in ("corpus", "sources", "references", "converted"):
        if (folder := getattr(arguments, option)) and not folder.is_dir():
            raise VoiceGradError(f"--{option} must be a folder, and {folder} is not one.")
    if arguments.record and arguments.model and not Path(arguments.model).is_dir():
        raise VoiceGradError("--record writes into the checkpoint, so --model must be a folder.")
    if arguments.live and not set(arguments.reports or ()) <= _LIVE:
        raise VoiceGradError(f"With --live, the reports are {', '.join(sorted(_LIVE))}.")
    if settings and (arguments.record or arguments.live or not set(arguments.reports or ()) <= FOR_THE_CARD.keys()):
        raise VoiceGradError(
            f"A conversion's settings go with the reports {', '.join(FOR_THE_CARD)}, and not with --live or --record."
        )
    if arguments.converted and (settings or arguments.record or arguments.live or arguments.reports):
        raise VoiceGradError(
            "--converted scores files that exist, so it takes no settings, --reports, --live or --record."
        )
    if arguments.json and os.path.lexists(arguments.json) and not arguments.overwrite:
        raise VoiceGradError(f"{arguments.json} exists already. Pass --overwrite to replace it.")
    if arguments.json and not arguments.json.parent.is_dir():
        raise VoiceGradError(f"Cannot write {arguments.json}: its folder does not exist.")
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
    settings = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    _check(arguments, settings)
    panel = Panel(arguments.cache, Verifier(arguments.verifier) if arguments.verifier else None)
    weights = weights_in(locate(arguments.model)) if arguments.record else ""
    model = VoiceGrad.from_pretrained(arguments.model, device="auto", precision=arguments.precision)
    targets = list(dict.fromkeys(spelt_as_in(name, model.speakers) for name in arguments.speakers or model.speakers))
    if unknown := [target for target in targets if target not in model.speakers and not arguments.converted]:
        raise VoiceGradError(f"There is no voice {unknown[0]!r}. The model has: {', '.join(model.speakers)}.")
    material = Material(arguments.corpus, arguments.sources, arguments.references, arguments.split)
    evaluator = Evaluator(model, material, panel, arguments.figures or FIGURES, arguments.live, settings)
    wanted = [] if arguments.converted else arguments.reports or _default_reports(material, targets, arguments.live)
    limits = dict(arguments.limit)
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
    if arguments.converted:
        print(reports.another_systems(evaluator, request._replace(limit=limits.get("")), arguments.converted).text)
    if arguments.json:
        with replacing(arguments.json) as partial:
            partial.write_text(json.dumps(of_each_clip(evaluator), indent=1), encoding="utf-8")
