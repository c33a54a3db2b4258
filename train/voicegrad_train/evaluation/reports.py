"""The tables and pictures of `voicegrad-train evaluate`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from voicegrad_hub import VoiceGradError
from voicegrad_hub.hub.card import write_card
from voicegrad_hub.hub.checkpoint import fingerprint, read_checkpoint, without_stale_figures
from voicegrad_hub.hub.locating import CONFIG_FILE
from voicegrad_hub.networks.config import Evaluation, Figures, write_config
from voicegrad_hub.support.text import table

from .trials import Evaluator, Trial, cer_added_and_source, mean, mean_mcd_and_lfc, summarise

# The paper's MCD, LFC, CER added and MOS drop, as the mean of bdl→slt and slt→bdl.
PAPER = {
    "DSM": (8.38, 0.25, 14.4, 1.18),
    "DPM": (7.56, 0.48, 12.3, 0.97),
    "DSM+BNF": (7.13, 0.59, 1.4, 0.65),
    "DPM+BNF": (6.37, 0.58, 1.4, 0.75),
}
_SWEPT_LEVELS = {"dpm": (3, 7, 11, 15, 19), "dsm": (1, 4, 7, 10)}


def parallel_rows(evaluator: Evaluator, split: str, trials: list[Trial]) -> Iterator[Figures]:
    outcomes = evaluator.run(split, trials)
    yield summarise(split, outcomes)
    for target in dict.fromkeys(trial.target for trial in trials):
        yield summarise(f"{split}, into {target}", [each for each in outcomes if each.trial.target == target])
    if "fast" in evaluator.model.samplers:
        yield summarise(f"{split}, target's intonation", evaluator.run("intonation", trials, intonation="target"))


def open_rows(evaluator: Evaluator, name: str, trials: list[Trial], each_voice: bool) -> Iterator[Figures]:
    outcomes = evaluator.run(name, trials)
    yield summarise(name, outcomes)
    for target in sorted({trial.target for trial in trials}) if each_voice else ():
        yield summarise(f"{name}, into {target}", [each for each in outcomes if each.trial.target == target])


def _variants(evaluator: Evaluator) -> dict[str, dict[str, Any]]:
    """Those of the paper's four that the checkpoint was trained for."""
    shape = evaluator.model._config.architecture
    variants = {name: {"sampler": name[:3].lower(), "bnf": name.endswith("BNF")} for name in PAPER}
    own = {"sampler": shape.schedule, "bnf": shape.bnf}
    return {name: settings for name, settings in variants.items() if shape.network != "unet" or settings == own}


def paper_table(evaluator: Evaluator, trials: list[Trial]) -> str:
    rows = []
    for name, settings in _variants(evaluator).items():
        found = evaluator.run(name, trials, **settings)
        drop = mean(found, "source.mos") - mean(found, "converted.mos")
        ours = (*mean_mcd_and_lfc(found), cer_added_and_source(found)[0], drop)
        cells = [
            f"{'' if mine is None else f'{mine:.2f}'} ({theirs})"
            for mine, theirs in zip(ours, PAPER[name], strict=True)
        ]
        rows.append([name, *cells, f"{mean(found, 'similarity'):.3f}"])
    return table(["ours (the paper's)", "MCD", "LFC", "CER added", "MOS drop", "similarity"], rows)


def plot_levels(evaluator: Evaluator, trials: list[Trial], path: Path) -> None:
    figure = Figure((10, 5.5), layout="constrained")
    axes = dict(zip(_SWEPT_LEVELS, figure.subplots(2, 3), strict=True))
    for name, settings in _variants(evaluator).items():
        levels = _SWEPT_LEVELS[settings["sampler"]]
        runs = [evaluator.run(f"{name} {level}", trials, start_level=level, **settings) for level in levels]
        curves = {
            "MCD (dB)": [mean_mcd_and_lfc(found)[0] for found in runs],
            "CER added (%)": [cer_added_and_source(found)[0] for found in runs],
            "similarity": [mean(found, "similarity") for found in runs],
        }
        for axis, (title, curve) in zip(axes[settings["sampler"]], curves.items(), strict=True):
            axis.plot(levels, curve, "o-", label=name)
            axis.set(xlabel="L′", ylabel=title, xticks=levels)
            axis.legend()
    figure.savefig(path, dpi=90)


def plot_journey(evaluator: Evaluator, trial: Trial, path: Path) -> None:
    """One mel on its way from source to target, by the checkpoint's last variant."""
    name, settings = list(_variants(evaluator).items())[-1]
    steps = evaluator.model.convert(trial.source, trial.target, keep_steps=True, seed=0, **settings).steps
    shown = {
        f"{name}, after {i} levels" if i else "source": steps[i]
        for i in np.linspace(0, len(steps) - 1, 5).round().astype(int)
    }
    if trial.reading:
        shown["the target's own reading"] = evaluator.model.mel(trial.reading)
    figure = Figure((10, 4.2), layout="constrained")
    for axis, (title, mel) in zip(figure.subplots(2, 3).flat, shown.items(), strict=False):
        axis.imshow(mel, origin="lower", aspect="auto", cmap="magma", vmin=-4.5, vmax=0)
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def control_table(evaluator: Evaluator, trials: list[Trial]) -> str:
    """What guidance, and blending the source's own voice into the target, do to similarity."""
    trials, rows = [trial._replace(reading=None) for trial in trials], []
    if not all(trial.source.parent.name in evaluator.model.speakers for trial in trials):
        raise VoiceGradError("Blends are measured between the model's own voices, and not every source is one.")
    for guidance in (0, 0.5, 1, 1.5, 2):
        outcomes = evaluator.run("guidance", trials, guidance=guidance)
        rows.append((f"guidance {guidance}", outcomes))
    for share in (0.7, 0.5, 0.3):
        blends = [{trial.target: share, trial.source.parent.name: 1 - share} for trial in trials]
        outcomes = [
            evaluator.run("blend", [trial], speaker=blend)[0] for trial, blend in zip(trials, blends, strict=True)
        ]
        rows.append((f"{share} of the target, the rest of the source's voice", outcomes))
    cells = [[name, f"{mean(found, 'similarity'):.3f}", f"{mean(found, 'converted.mos'):.2f}"] for name, found in rows]
    return table(["", "similarity to the target", "MOS"], cells)


def record(folder: Path, rows: list[Figures], allow_fewer: bool = False) -> None:
    """Put figures in a checkpoint's config and card, beside any others that were measured on the same weights."""
    config, networks = read_checkpoint(folder)
    before = {row.name: row.clips for row in config.evaluation.rows} if config.evaluation else {}
    if not allow_fewer and (fewer := [row for row in rows if row.clips < before.get(row.name, 0)]):
        raise VoiceGradError(
            f"Nothing was recorded: the card's row {fewer[0].name!r} is from {before[fewer[0].name]} clips, and the "
            f"new one from {fewer[0].clips}. Check --voices-per-clip, --speakers and --limit, or add --allow-fewer."
        )
    earlier = without_stale_figures(config, networks).evaluation
    merged = {row.name: row for row in (*(earlier.rows if earlier else ()), *rows)}
    config = replace(config, evaluation=Evaluation(fingerprint(networks), tuple(merged.values())))
    write_config(folder / CONFIG_FILE, config)
    write_card(folder, config)
