"""Quick figures, pictures and audio for TensorBoard, from clips that are not trained on."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from voicegrad_hub.audio.mel import MEL_FLOOR, SAMPLE_RATE, log_mel
from voicegrad_hub.networks.models import PAPER_SCHEDULES, Networks, OurNetworks
from voicegrad_hub.networks.voices import Voice

from ..data.cache import Clip
from ..objectives.vocoder import reconstruct

_SHOWN = 2  # clips


@torch.no_grad()
def _denoise(networks: Networks, clip: Clip, voice: Voice, schedule_name: str, bnf: bool) -> Tensor:
    """The clean mel that the network sees in a clip with about as much noise as signal."""
    mel, content = (tensor[None].to(networks.device) for tensor in clip.load(["mel", "content0"]))
    schedule, level = PAPER_SCHEDULES[schedule_name], {"dpm": 10, "dsm": 2}[schedule_name]
    noise = torch.randn(mel.shape, generator=torch.Generator().manual_seed(0)).to(mel.device)
    x = schedule.signal(level) * networks.statistics.normalise(mel) + schedule.noise(level) * noise
    score = networks.score(schedule, voice, clip.frames, content if bnf else None, {})
    return networks.statistics.restore((x - schedule.noise(level) * score(x, level))[0] / schedule.signal(level))


@torch.no_grad()
def validate(
    networks: Networks, clips: list[tuple[Clip, int]], schedule: str, bnf: bool, writer: SummaryWriter, step: int
) -> dict[str, float]:
    """Mel errors are mean absolute differences in log10; the pitch error is in semitones."""
    rows = []
    for i, (clip, speaker) in enumerate(clips):
        mel, f0, voicing = (tensor.to(networks.device) for tensor in clip.load(["mel", "f0", "voicing"]))
        mel = mel.clamp_min(MEL_FLOOR)
        voice = networks.voices.all.rows([speaker])
        denoised = _denoise(networks, clip, voice, schedule, bnf)
        made = reconstruct(networks, clip, voice) if isinstance(networks, OurNetworks) else denoised
        audio = networks.vocoder(torch.stack([mel, made]), f0.expand(2, -1), torch.Generator().manual_seed(0))
        rows.append(
            {
                "mel_error": F.l1_loss(made, mel),
                "denoised_error": F.l1_loss(denoised, mel),
                "vocoder_error": F.l1_loss(log_mel(audio[0])[: len(mel)].clamp_min(MEL_FLOOR), mel),
                "pitch_error": 12 * (networks.tracker(mel).f0 / f0)[voicing > 0.5].log2().abs().mean(),
            }
        )
        if i < _SHOWN:
            picture = (torch.cat([made, mel], dim=1).T.flip(0) - MEL_FLOOR) / (0.5 - MEL_FLOOR)
            writer.add_image(f"real_above_made/{i}", picture.clamp(0, 1), step, dataformats="HW")
            writer.add_audio(f"made/{i}", audio[1].clamp(-1, 1), step, SAMPLE_RATE)
    figures = {name: sum(float(row[name]) for row in rows) / len(rows) for name in rows[0]}
    for name, value in figures.items():
        writer.add_scalar(f"valid/{name}", value, step)
    return figures
