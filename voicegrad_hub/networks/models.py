"""Everything that `model.safetensors` holds. There are two models: ours, and the paper's."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..audio.mel import MelStatistics
from ..sampling.samplers import Score
from ..sampling.schedules import CosineSchedule, GeometricSchedule, Schedule
from .acoustic import OUTPUTS, AcousticModel, Prediction
from .config import Architecture, Config
from .denoiser import Denoiser
from .enhancer import MelEnhancer
from .pitch import Pitch, PitchTracker
from .separator import Separator
from .speaker import Diarizer, ReferenceEncoder
from .streaming_decoder import LiveVoice, StreamingDecoder
from .streaming_encoder import StreamingEncoder
from .top_band import LiveTopBand, TopBand
from .unet import EMBEDDING, UNet
from .vocoder import Vocoder
from .voices import CODE_WIDTH, Voice, VoicePrior, VoiceTable

PAPER_SCHEDULES: dict[str, Schedule] = {"dpm": CosineSchedule(), "dsm": GeometricSchedule()}
LIVE = ("streaming_encoder", "streaming_decoder", "live_top_band")  # the networks that only a stream uses


class Networks(nn.Module, ABC):
    """What both models have."""

    def __init__(self, shape: Architecture, voices: VoiceTable) -> None:
        super().__init__()
        self.statistics, self.voices = MelStatistics(), voices
        self.vocoder = Vocoder(shape.vocoder_width, shape.vocoder_blocks)
        self.tracker = PitchTracker(shape.tracker_width, shape.tracker_blocks, shape.pitch_classes)
        self.top_band = TopBand(shape.vocoder_width // 4, shape.top_band_blocks) if shape.top_band_blocks else None
        separator = shape.separator_blocks, shape.separator_band_blocks
        self.separator = Separator(shape.width, *separator) if shape.separator_blocks else None
        self.diarizer = Diarizer(shape.width * 3 // 4, shape.diarizer_blocks) if shape.diarizer_blocks else None

    @property
    def device(self) -> torch.device:
        return self.voices.code.device

    @abstractmethod
    def score(
        self, schedule: Schedule, voice: Voice, frames: int, content: Tensor | None, run: Mapping[str, Any]
    ) -> Score:
        """ε_θ for one recording, with its BNF or without. `run` holds the calling sampler's arguments."""

    def offering(self, voices: Voice) -> Self:
        """A copy with another table of voices."""
        changed = copy.deepcopy(self)
        changed.voices = VoiceTable(Voice(*(part.detach().to(self.voices.code, copy=True) for part in voices)))
        return changed

    def signature(self) -> str:
        """A hash of weights that change with any training that outdates a voice, and not when one is added."""
        return ""

    def stored_voice(self, row: Tensor, pitch_range: Tensor) -> Voice | None:
        """From a voice file's code and weights, end to end; None if they are of another shape."""
        flat, like = torch.cat([row, pitch_range])[None], self.voices.all.rows([0])
        return like.unflatten(flat)._replace(pitch_range=pitch_range[None]) if flat.shape == like.flat().shape else None


class PaperNetworks(Networks):
    """The paper's U-Net, which is trained for one of its four variants."""

    def __init__(self, shape: Architecture, voices: int) -> None:
        super().__init__(shape, VoiceTable.blank(voices, EMBEDDING))
        self.unet = UNet(PAPER_SCHEDULES[shape.schedule].levels, shape.content_width if shape.bnf else 0, shape.width)

    def score(
        self, schedule: Schedule, voice: Voice, frames: int, content: Tensor | None, run: Mapping[str, Any]
    ) -> Score:
        return lambda x, level: self.unet(x, torch.full((1,), level, device=x.device), voice.code, content)


class OurNetworks(Networks):
    """An acoustic model for the `fast` sampler, a denoiser for the paper's, and their causal twins for a stream."""

    def __init__(self, shape: Architecture, voices: int) -> None:
        super().__init__(shape, VoiceTable.blank(voices, CODE_WIDTH, shape.voice_features + 1, OUTPUTS))
        self.acoustic, self.denoiser = AcousticModel(shape), Denoiser(shape)
        self.reference = ReferenceEncoder(shape.width // 2, shape.reference_blocks)
        self.enhancer = MelEnhancer(shape.width * 3 // 4, shape.cleaner_blocks) if shape.cleaner_blocks else None
        size = CODE_WIDTH + (shape.voice_features + 1) * OUTPUTS + 2
        self.prior = VoicePrior(shape.prior_rank, size) if shape.prior_rank else None
        self.streaming_encoder = StreamingEncoder(shape) if shape.live_blocks else None
        self.streaming_decoder = StreamingDecoder(shape) if shape.live_blocks else None
        live_top = shape.live_blocks and shape.top_band_blocks
        self.live_top_band = LiveTopBand(shape.vocoder_width // 4, shape.top_band_blocks) if live_top else None

    def code(self, mel: Tensor, pitch: Pitch) -> Tensor:
        """A speaker's, from a normalised (batch, frames, N_MELS)."""
        return self.reference(mel, pitch)

    def typical(self, voice: Voice, predicted: Prediction) -> Tensor:
        """The normalised mel that one step from pure noise gives. The denoiser has no say there, so it is not run."""
        return predicted.mel

    def score_around(self, schedule: Schedule, voice: Voice, predicted: Prediction | None, frames: int) -> Score:
        if predicted:
            context = self.denoiser.with_content(predicted)
        else:
            context = self.denoiser.without_content(self.acoustic.styles(voice.code)[1], frames)

        def epsilon(x: Tensor, level: int) -> Tensor:
            signal, noise = (x.new_full((1, 1, 1), size) for size in (schedule.signal(level), schedule.noise(level)))
            return self.denoiser(x, signal, noise, context, voice.code)

        return epsilon

    def score(
        self, schedule: Schedule, voice: Voice, frames: int, content: Tensor | None, run: Mapping[str, Any]
    ) -> Score:
        predicted = None if content is None else self.acoustic(voice, self.acoustic.inlets(content), None)
        return self.score_around(schedule, voice, predicted, frames)

    def live_voice(self, voice: Voice) -> LiveVoice:
        return LiveVoice(voice.pitch_range, *self.acoustic.styles(voice.code), voice.weights)

    def signature(self) -> str:
        return digest(self.acoustic.stack.blocks[0].get_parameter("taps"), self.acoustic.head.layer.weight[:8])


def digest(*weights: Tensor) -> str:
    """The same in every precision that a model runs in."""
    return hashlib.sha256(torch.cat(weights).detach().bfloat16().float().cpu().numpy().tobytes()).hexdigest()


def build(config: Config) -> Networks:
    """With untrained weights."""
    shape = config.architecture
    return (PaperNetworks if shape.network == "unet" else OurNetworks)(shape, len(config.voices))
