"""What `VoiceGrad.score_function` gives."""

import numbers

import torch
from torch import Tensor

from ..audio.mel import HOP, Samples
from ..audio.pieces import split
from ..support.errors import VoiceGradError
from .analysis import Recording, analyse
from .engine import Engine
from .pipeline import paper_score, vocode
from .settings import Settings


def rendered(engine: Engine, mel: Tensor) -> Recording:
    """The vocoder's rendering of a log10 (frames, N_MELS), since the content encoder needs a waveform."""
    return analyse(engine, vocode(engine, mel, None, torch.Generator().manual_seed(0))[: len(mel) * HOP - 1])


class ScoreFunction:
    """`score(state, level)` is ε_θ(x, l, k): the noise that a state is taken to hold at a level, counted from 1.

    No gradient flows through it. A long recording is worked on in overlapping pieces, as in `convert_mel`.

    Attributes:
        start: The source's normalised mel, (80, frames). States and ε_θ have its shape.
        schedule: The noise levels.
    """

    def __init__(self, engine: Engine, settings: Settings, mel: Tensor, recording: Recording | None) -> None:
        self._engine, self.schedule = engine, settings.schedule
        voice, self._pieces = engine.voice(settings.shares), []
        for piece in recording.pieces if recording else split(len(mel)):
            content = engine.content(recording.levelled(piece))[None] if recording else None
            self._pieces.append((piece, paper_score(engine, settings, voice, piece.stop - piece.start, content)))
        start = engine.networks.statistics.normalise(mel.to(engine.device)).T
        with torch.inference_mode(False):  # so that the caller may change it in place
            self.start = start.clone()

    def _checked(self, state: Tensor) -> Tensor:
        if not isinstance(state, Tensor) or state.shape != self.start.shape:
            found = tuple(state.shape) if isinstance(state, Tensor) else type(state).__name__
            raise VoiceGradError(f"A state must be a tensor shaped as `start`, {tuple(self.start.shape)}, not {found}.")
        return state.detach().to(self.start).T.contiguous()

    def __call__(self, state: Tensor, level: int) -> Tensor:
        x, levels = self._checked(state), self.schedule.levels
        if isinstance(level, bool) or not isinstance(level, numbers.Integral) or not 1 <= int(level) <= levels:
            raise VoiceGradError(f"level must be a whole number from 1 to {levels}, not {level!r}.")
        epsilon = torch.zeros(x.shape)
        with self._engine.running():
            for piece, score in self._pieces:
                piece.add(epsilon, score(x[None, piece.seen], int(level))[0])
        return epsilon.T.to(state.device)

    def mel(self, state: Tensor) -> Samples:
        """A state as a log10 (80, frames), for `vocode`."""
        return self._engine.networks.statistics.restore(self._checked(state)).T.cpu().numpy()
