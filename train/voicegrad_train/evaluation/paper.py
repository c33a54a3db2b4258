"""The paper's four variants: beside its own figures, and against the starting level."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from voicegrad_hub import VoiceGrad
from voicegrad_hub.hub.card import cell, columns_table, figure_columns
from voicegrad_hub.support.terminal import say

from .figures import Report, notes, summarise
from .reports import sentences
from .trials import Evaluator, Request, Trial

# The paper's MCD, LFC, CER added and MOS drop, as the mean of bdl→slt and slt→bdl.
PAPER = {
    "DSM": (8.38, 0.25, 14.4, 1.18),
    "DPM": (7.56, 0.48, 12.3, 0.97),
    "DSM+BNF": (7.13, 0.59, 1.4, 0.65),
    "DPM+BNF": (6.37, 0.58, 1.4, 0.75),
}
_SWEPT_LEVELS = {"dpm": (3, 7, 11, 15, 19), "dsm": (1, 4, 7, 10)}
_CURVES = {"mcd": "MCD (dB)", "cer_added": "CER added (%)", "similarity": "similarity"}


def _variants(model: VoiceGrad) -> dict[str, dict[str, Any]]:
    """Those of the paper's four that the checkpoint was trained for."""
    shape = model._config.architecture
    variants = {name: {"sampler": name[:3].lower(), "bnf": name.endswith("BNF")} for name in PAPER}
    own = {"sampler": shape.schedule, "bnf": shape.bnf}
    return {name: settings for name, settings in variants.items() if shape.network != "unet" or settings == own}


def paper(evaluator: Evaluator, request: Request) -> Report:
    trials, figures, rows = sentences(evaluator, request), evaluator.figures - {"dnsmos"}, []
    beside: dict[str, list[str]] = {"MCD": [], "LFC": [], "CER added": [], "MOS drop": []}
    for name, settings in _variants(evaluator.model).items():
        outcomes = evaluator.run(name, trials, **settings)
        rows.append(row := summarise(name, outcomes, figures))
        drop = None if row.mos is None or row.source_mos is None else row.source_mos - row.mos
        ours = cell(row.mcd), cell(row.lfc), cell(row.cer_added, margin=row.cer_margin), cell(drop)
        for cells, mine, theirs in zip(beside.values(), ours, PAPER[name], strict=True):
            cells.append(f"{mine} ({theirs})" if mine else "")
    columns = figure_columns(rows, "ours (the paper's)")
    usual = {name: columns[name] for name in ("ours (the paper's)", "clips", "similarity", "identity", "leak")}
    return Report("\n\n".join([columns_table(usual | beside), *notes(outcomes, figures)]))


def levels(evaluator: Evaluator, request: Request) -> Report:
    trials = sentences(evaluator, request)
    request.pictures.mkdir(parents=True, exist_ok=True)
    _plot_journey(evaluator.model, trials[0], request.pictures / "journey.png")
    _plot_levels(evaluator, trials, request.pictures / "levels.png")
    say(f"Drew journey.png and levels.png in {request.pictures}.")
    return Report("")


def _plot_levels(evaluator: Evaluator, trials: list[Trial], path: Path) -> None:
    figure, figures = Figure((10, 5.5), layout="constrained"), evaluator.figures & {"mcd", "cer", "similarity"}
    figure.suptitle(f"{len(trials)} clips a point")
    axes = dict(zip(_SWEPT_LEVELS, figure.subplots(2, 3), strict=True))
    for name, settings in _variants(evaluator.model).items():
        swept = _SWEPT_LEVELS[settings["sampler"]]
        runs = [evaluator.run(f"{name} {level}", trials, start_level=level, **settings) for level in swept]
        rows = [summarise(name, outcomes, figures) for outcomes in runs]
        for axis, (key, title) in zip(axes[settings["sampler"]], _CURVES.items(), strict=True):
            axis.plot(swept, [getattr(row, key) for row in rows], "o-", label=name)
            axis.set(xlabel="L′", ylabel=title, xticks=swept)
            axis.legend()
    figure.savefig(path, dpi=90)


def _plot_journey(model: VoiceGrad, trial: Trial, path: Path) -> None:
    """One mel on its way from source to target, by the checkpoint's last variant."""
    name, settings = list(_variants(model).items())[-1]
    steps = model.convert(trial.source, trial.target, keep_steps=True, seed=0, **settings).steps
    shown = {
        f"{name}, after {i} levels" if i else "source": steps[i]
        for i in np.linspace(0, len(steps) - 1, 5).round().astype(int)
    }
    if trial.reading:
        shown["the target's own reading"] = model.mel(trial.reading)
    figure = Figure((10, 4.2), layout="constrained")
    for axis, (title, mel) in zip(figure.subplots(2, 3).flat, shown.items(), strict=False):
        axis.imshow(mel, origin="lower", aspect="auto", cmap="magma", vmin=-4.5, vmax=0)
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)
