"""Everything that `model.safetensors` holds."""

from typing import cast

import torch
from torch import Tensor, nn

from ..audio.mel import MelStatistics
from ..sampling.schedules import CosineSchedule, GeometricSchedule, Schedule
from .acoustic import AcousticModel
from .annealer import Annealer
from .config import Config
from .denoiser import Denoiser
from .enhancer import MelEnhancer
from .kernel import KernelReadout
from .pitch import PitchTracker
from .score import ScoreNetwork
from .separator import Separator
from .speaker import ReferenceEncoder, SpeakerEncoder
from .speakers import SpeakerTable
from .streaming_decoder import StreamingDecoder
from .streaming_encoder import StreamingEncoder
from .top_band import LiveTopBand, TopBand
from .unet import UNet
from .vocoder import Vocoder

PAPER_SCHEDULES: dict[str, Schedule] = {"dpm": CosineSchedule(), "dsm": GeometricSchedule()}
LIVE = ("listener.", "talker.", "live_top_band.")  # the weights that only a stream uses


class Networks(nn.Module):
    pitch_range: Tensor  # (voices, 2): the median of each voice's F0 in Hz, and the standard deviation of its logarithm

    def __init__(self, config: Config) -> None:
        super().__init__()
        shape, voices = config.architecture, len(config.voices)
        self.statistics = MelStatistics()
        self.register_buffer("pitch_range", torch.tensor([150.0, 0.15]).repeat(voices, 1))
        self.score: ScoreNetwork | UNet
        if shape.network == "unet":
            levels = PAPER_SCHEDULES[shape.schedule].levels
            self.score = UNet(voices, levels, shape.content_width if shape.bnf else 0, shape.width)
        else:
            self.score = ScoreNetwork(config)
        self.vocoder = Vocoder(shape.vocoder_width, shape.vocoder_blocks)
        self.tracker = PitchTracker(shape.tracker_width, shape.tracker_blocks, shape.pitch_classes)
        self.reference = ReferenceEncoder(shape.width // 2, shape.reference_blocks) if shape.reference_blocks else None
        self.top_band = TopBand(shape.vocoder_width // 4, shape.top_band_blocks) if shape.top_band_blocks else None
        self.listener = StreamingEncoder(shape) if shape.live_blocks else None
        self.talker = StreamingDecoder(shape) if shape.live_blocks else None
        live_top = shape.live_blocks and shape.top_band_blocks
        self.live_top_band = LiveTopBand(shape.vocoder_width // 4, shape.top_band_blocks) if live_top else None
        self.cleaner = MelEnhancer(shape.width * 3 // 4, shape.cleaner_blocks) if shape.cleaner_blocks else None
        self.annealer = Annealer(shape.width * 5 // 8, shape.annealer_blocks) if shape.annealer_blocks else None
        self.separator = Separator(shape.width, shape.separator_blocks) if shape.separator_blocks else None
        self.diarizer = SpeakerEncoder(shape.width * 3 // 4, shape.diarizer_blocks) if shape.diarizer_blocks else None
        self.kernel = KernelReadout(shape.width, shape.kernel_centres) if shape.kernel_centres else None

    @property
    def has_acoustic_model(self) -> bool:
        """The U-Net has none, and no `speakers`, `acoustic` or `denoiser`. Both kinds have `condition` and `score`."""
        return isinstance(self.score, ScoreNetwork)

    @property
    def speakers(self) -> SpeakerTable:
        return cast(ScoreNetwork, self.score).speakers

    @property
    def acoustic(self) -> AcousticModel:
        return cast(ScoreNetwork, self.score).acoustic

    @property
    def denoiser(self) -> Denoiser:
        return cast(ScoreNetwork, self.score).denoiser
