"""The pitch that a conversion is given, and where it has none."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .curves import SECOND, smooth, widen
from .recording import Recording
from .singing import sung

_WHISPERED = 0.15  # speech with a smaller share of voiced frames has no melody to keep


def _is_whispered(recording: Recording) -> bool:
    return bool(recording.dynamics.voiced.sum() <= _WHISPERED * recording.dynamics.speech.sum())


def whispers(recording: Recording) -> Tensor:
    """1 in the frames of a whisper or a breathy laugh, which goes without a pitch for longer than any consonant."""
    speech, voiced = recording.dynamics.speech, recording.dynamics.voiced
    if _is_whispered(recording):
        return torch.ones(len(speech))
    pitched = smooth(voiced, SECOND // 4)
    lasting = smooth(speech & (pitched < 0.05), SECOND // 2) > 0.6
    return torch.from_numpy(smooth(widen(lasting, SECOND) & ~widen(pitched > 0.2, 4), 2)).float()


class Melody(NamedTuple):
    """Both are (frames,)."""

    f0: Tensor
    speaking: Tensor  # 1 where the voice is to add its own microprosody, and 0 where the notes must stay as they are


def moved_melody(recording: Recording, pitch_range: Tensor, songs_by_octaves: bool) -> Melody | None:
    """Each turn's F0 around a voice's median, or None for a whisper. `pitch_range` is a row of a `Voice`'s."""
    if _is_whispered(recording):
        return None
    (median, spread), parts = pitch_range, []
    for turn in recording.dynamics.turns:
        f0, voiced = recording.pitch.f0[turn], recording.dynamics.voiced[turn]
        song = sung(f0.numpy(), voiced) if songs_by_octaves else np.zeros_like(voiced)
        moved = _moved(f0, voiced & ~song, median, spread)
        if song.any():  # any other interval would put it out of tune with its band
            moved[song] = f0[song] * (median / f0[song & voiced].median()).log2().round().exp2()
        parts.append((moved, torch.from_numpy(~song).float()))
    return Melody(*map(torch.cat, zip(*parts, strict=True)))


def _moved(f0: Tensor, voiced: np.ndarray, median: Tensor, spread: Tensor) -> Tensor:
    log_f0 = f0.log()
    low, middle, high = np.quantile(log_f0.numpy()[voiced if voiced.any() else ...], [0.25, 0.5, 0.75]).tolist()
    # A melody much wider than the target's own would take the voice where it was never heard.
    narrowing = min(max(1.349 * float(spread) / max(high - low, 1e-3), 0.6), 1)
    return median * ((log_f0 - middle) * narrowing).exp()
