"""The pitch that a conversion is given."""

import numpy as np
import torch
from torch import Tensor

from .analysis import Recording

_WHISPERED = 0.15  # speech with a smaller share of voiced frames has no melody to keep


def is_whispered(recording: Recording) -> bool:
    return bool(recording.dynamics.voiced.sum() <= _WHISPERED * recording.dynamics.speech.sum())


def moved_melody(recording: Recording, pitch_range: Tensor) -> Tensor | None:
    """Each turn's F0 around a voice's median, or None for a whisper. `pitch_range` is a row of `Networks`'s."""
    dynamics = recording.dynamics
    if is_whispered(recording):
        return None
    return torch.cat([_moved(recording.pitch.f0[turn], dynamics.voiced[turn], pitch_range) for turn in dynamics.turns])


def _moved(f0: Tensor, voiced: np.ndarray, pitch_range: Tensor) -> Tensor:
    median, spread = pitch_range
    log_f0 = f0.log()
    low, middle, high = np.quantile(log_f0.numpy()[voiced if voiced.any() else ...], [0.25, 0.5, 0.75]).tolist()
    # A melody much wider than the target's own would take the voice where it was never heard.
    narrowing = min(max(1.349 * float(spread) / max(high - low, 1e-3), 0.6), 1)
    return median * ((log_f0 - middle) * narrowing).exp()
