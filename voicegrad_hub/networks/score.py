"""The shipped score network: a table of speakers, an acoustic model that runs once, and a denoiser."""

from typing import Any

import torch
from torch import Tensor, nn

from ..sampling.samplers import Score
from ..sampling.schedules import Schedule
from .acoustic import AcousticModel, Prediction, no_pitch
from .config import Config
from .denoiser import SIGMA_MAX, Denoiser, Scaling
from .pitch import Pitch, pitch_input
from .speakers import Conditioning, SpeakerTable

# The name of each tensor or layer in a checkpoint, a run and a `state_dict`, after "score."; and where it is here.
STORED_NAMES = {
    "voices": "speakers.voices",
    "background": "speakers.background",
    "sessions": "speakers.sessions",
    "adapters": "speakers.adapters",
    "refinements": "speakers.refinements",
    "kernels": "speakers.kernels",
    "style": "speakers.style",
    "content_inlet": "acoustic.content_inlet",
    "detail_inlet": "acoustic.detail_inlet",
    "pitch_inlet": "acoustic.pitch_inlet",
    "encoder": "acoustic.stack",
    "encoder_outlet": "acoustic.outlet",
    "link": "denoiser.link",
    "level": "denoiser.level",
    "inlet": "denoiser.inlet",
    "denoiser": "denoiser.stack",
    "outlet": "denoiser.outlet",
}


def _rename(tensors: dict[str, Tensor], prefix: str, names: dict[str, str]) -> None:
    renamed = {}
    for key in [key for key in tensors if key.startswith(prefix)]:
        old = next((name for name in names if f"{key}.".startswith(f"{prefix}{name}.")), "")
        renamed[prefix + names.get(old, "") + key[len(prefix + old) :]] = tensors.pop(key)
    tensors.update(renamed)


def _to_stored(module: nn.Module, tensors: dict[str, Tensor], prefix: str, *_: Any) -> None:
    _rename(tensors, prefix, {here: stored for stored, here in STORED_NAMES.items()})


class ScoreNetwork(nn.Module):
    def __init__(self, config: Config) -> None:
        super().__init__()
        self.speakers = SpeakerTable(config)
        self.acoustic = AcousticModel(config.architecture)
        self.denoiser = Denoiser(config.architecture)
        self.register_state_dict_post_hook(_to_stored)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        _rename(state_dict, prefix, STORED_NAMES)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def condition(self, blend: Tensor, learned: Tensor | None = None) -> Conditioning:
        return self.speakers(blend, learned)

    def score(
        self,
        schedule: Schedule,
        voice: Conditioning,
        frames: int,
        content: Tensor | None,
        pitch: Pitch | None,
        predicted: Prediction | None = None,
    ) -> Score:
        """ε_θ for one recording. Every tensor has a batch axis. `predicted` saves running the acoustic model again."""
        if content is None:
            context = self.denoiser.without_content(voice, frames)
        else:
            given = no_pitch(content) if pitch is None else pitch_input(pitch)
            context = self.denoiser.with_content(predicted or self.acoustic(voice, content, given), given)

        def epsilon(x: Tensor, level: int) -> Tensor:
            signal, noise = (x.new_full((1, 1, 1), size) for size in (schedule.signal(level), schedule.noise(level)))
            scaling = Scaling(signal, noise, context)
            offset = scaling.offset(x)
            if self.denoiser.fades and schedule.noise(level) >= SIGMA_MAX * schedule.signal(level):
                return scaling.epsilon(offset, torch.zeros_like(offset))
            return scaling.epsilon(offset, self.denoiser(offset, noise / signal, context, voice))

        return epsilon
