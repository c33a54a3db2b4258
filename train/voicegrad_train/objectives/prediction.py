"""A clip as the score network would say it in the clip's own voice."""

import torch
import torch.nn.functional as F
from torch import Tensor

from voicegrad_hub.conversion.postfilter import postfilter
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import Pitch, pitch_input
from voicegrad_hub.networks.speakers import Conditioning
from voicegrad_hub.sampling.samplers import few_step
from voicegrad_hub.sampling.schedules import CosineSchedule

from ..corpus.batches import speaker_weights
from ..corpus.cache import Clip


def own_voice(networks: Networks, speaker: int, clip: Clip) -> Conditioning:
    if networks.has_acoustic_model:
        return networks.score.condition(speaker_weights(networks.speakers, [speaker], [clip.session]))
    return networks.score.condition(
        F.one_hot(torch.tensor([speaker]), len(networks.pitch_range)).to(networks.pitch_range)
    )


@torch.no_grad()
def reconstruct(networks: Networks, clip: Clip, speaker: int, view: int = 0) -> Tensor:
    """The mel that the `fast` sampler makes from a clip's content and pitch, in the clip's own voice."""
    mel, content, f0, voicing = (
        tensor[None].to(networks.pitch_range.device) for tensor in clip.load(["mel", f"content{view}", "f0", "voicing"])
    )
    schedule = CosineSchedule()
    score = networks.score.score(schedule, own_voice(networks, speaker, clip), clip.frames, content, Pitch(f0, voicing))
    *_, x = few_step(score, torch.zeros_like(mel), schedule, generator=torch.Generator())
    return networks.statistics.restore(x[0])


@torch.no_grad()
def by_reference(networks: Networks, clip: Clip) -> Tensor:
    """The `fast` sampler's mel for a clip, in the voice that the reference encoder hears in it."""
    assert networks.reference
    mel, content, *curves = (
        tensor[None].to(networks.pitch_range.device) for tensor in clip.load(["mel", "content0", "f0", "voicing"])
    )
    code = networks.reference(networks.statistics.normalise(mel), pitch := Pitch(*curves))
    voice = networks.speakers(code.new_zeros(1, len(networks.pitch_range)), code)
    return postfilter(networks.statistics.restore(networks.acoustic(voice, content, pitch_input(pitch)).mel[0]))
