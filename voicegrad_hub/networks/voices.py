"""Voices that join a checkpoint after its training."""

import hashlib
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..support.errors import VoiceGradError
from .bundle import Networks
from .config import Config, Voice
from .diffusion.score import VOICE_WIDTH, ScoreNetwork

PER_VOICE = ("pitch_range", "score.voices", "score.refinements", "score.adapters")


@dataclass(frozen=True, eq=False)
class LearnedVoice:
    """What `VoiceGrad.learn_voice` gives. It goes wherever a voice's id does, in the model that learned it."""

    seconds: float  # of speech that it was learned from
    row: Tensor = field(repr=False)  # a code, then a joined `Refinement`
    pitch_range: Tensor = field(repr=False)
    made_for: str = field(repr=False)  # the networks' `signature`

    def check(self, networks: Networks) -> None:
        if self.made_for != signature(networks):
            raise VoiceGradError("That voice was learned by a model with other weights. Learn it again with this one.")

    def rows(self) -> dict[str, Tensor]:
        code, refinement = self.row[None, :VOICE_WIDTH], self.row[None, VOICE_WIDTH:]
        return {"pitch_range": self.pitch_range[None], "score.voices": code, "score.refinements": refinement}


def signature(networks: Networks) -> str:
    """A hash of weights that any training changes, and that adding a voice does not."""
    if not isinstance(networks.score, ScoreNetwork):
        return ""
    taps = networks.score.encoder.blocks[0].get_parameter("taps")
    return hashlib.sha256(taps.detach().bfloat16().float().cpu().numpy().tobytes()).hexdigest()


def check_name(config: Config, name: str) -> None:
    if not isinstance(name, str) or not name.strip():
        raise VoiceGradError(f"The voice needs a name, as text, not {name!r}.")
    if name in config.speakers:
        raise VoiceGradError(f"The name {name!r} is taken. The model has: {', '.join(config.speakers)}.")


def joined(config: Config, networks: Networks, voice: Voice, rows: dict[str, Tensor]) -> tuple[Config, Networks]:
    """New networks, on the CPU, with one more voice. `rows` has its entry in the PER_VOICE tensors that it uses."""
    check_name(config, voice.id)
    weights = {name: weight.float().cpu() for name, weight in networks.state_dict().items()}
    adapted = bool(config.added_voices or "score.adapters" in rows)  # those with adapters must stay the last
    config = replace(config, voices=(*config.voices, voice), added_voices=config.added_voices + adapted)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        larger = Networks(config)
    for name, fresh in larger.state_dict().items():
        if name in PER_VOICE:
            weights[name] = torch.cat([weights.get(name, fresh[:0]), rows.get(name, fresh[-1:]).half().float().cpu()])
    larger.load_state_dict(weights)
    return config, larger.eval()
