"""From a mel of any length to a waveform."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..audio.mel import HOP, MEL_FLOOR, Samples
from ..audio.pieces import split
from ..networks.vocoder import running_phase
from .analysis.recording import track
from .engine import Engine


def vocode(
    engine: Engine,
    mel: Tensor,
    f0: Tensor | None,
    generator: torch.Generator,
    advance: Callable[[float], None] = lambda share: None,
    whispered: Tensor | None = None,
) -> Samples:
    """A log10 (frames, N_MELS) to frames * HOP samples. Without `f0`, the pitch is read from the mel.

    Frames where `whispered` is 1 are made of noise alone.
    """
    if f0 is None and engine.hifigan is None:
        f0, _ = track(len(mel), lambda piece: list(engine.networks.tracker(mel[piece.seen].to(engine.device))))
    wave, pieces, turn = torch.zeros(len(mel) * HOP), split(len(mel)), 0.0
    for piece, following in zip(pieces, [*pieces[1:], None], strict=True):
        bands = mel[None, piece.seen].to(engine.device)
        if engine.hifigan is not None:
            part = engine.hifigan(bands.clamp_min(MEL_FLOOR))
        else:
            assert f0 is not None
            phase = running_phase(f0[None, piece.seen]) + turn
            if following:  # its pulses must fall on this piece's
                turn = float(phase[0, (following.start - piece.start) * HOP - 1]) % 1
            melody, breath = (
                f0[None, piece.seen].to(engine.device),
                None if whispered is None else whispered[None, piece.seen],
            )
            part = engine.networks.vocoder(bands, melody, generator, phase.to(engine.device), breath)
        piece.add(wave, part[0], HOP)
        advance((piece.last - piece.first) / len(mel))
    return wave.numpy()
