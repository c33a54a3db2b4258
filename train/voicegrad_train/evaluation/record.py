"""Putting figures into a checkpoint's config and card."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from voicegrad_hub import VoiceGradError
from voicegrad_hub.hub.card import write_card
from voicegrad_hub.hub.checkpoint import fingerprint, read_checkpoint, without_stale_figures
from voicegrad_hub.hub.locating import CONFIG_FILE
from voicegrad_hub.networks.config import Evaluation, Figures, write_config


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
