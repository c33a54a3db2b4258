"""The `VoiceGrad` class."""

import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from huggingface_hub import PyTorchModelHubMixin
from torch import Tensor, nn
from tqdm import tqdm

from . import pipeline
from .acceleration import PRECISIONS
from .card import write_card
from .checkpoint import read_checkpoint, without_stale_figures, write_checkpoint
from .config import Config
from .engine import Engine
from .errors import VoiceGradError
from .hardware import pick_device
from .hifigan import load_hifigan
from .hub import hub_errors, locate
from .mel import HOP, N_MELS, Samples
from .networks import Networks
from .reading import MAX_SECONDS, Source, read
from .result import Conversion
from .schedules import Schedule
from .settings import Speaker, available_samplers, resolve

_building = threading.Lock()


class VoiceGrad(nn.Module, PyTorchModelHubMixin):
    """An any-to-many voice converter. Get one with `VoiceGrad.from_pretrained()`; threads may share it."""

    def __init__(
        self, config: Config, networks: Networks, precision: str = "auto", hifigan: nn.Module | None = None
    ) -> None:
        super().__init__()
        self._config, self._networks, self._precision, self._hifigan = config, networks, precision, hifigan
        self._built: tuple[object, Engine] | None = None

    @classmethod
    def from_pretrained(  # type: ignore[override]
        cls,
        pretrained_model_name_or_path: str | os.PathLike[str] | None = None,
        *,
        revision: str | None = None,
        token: str | bool | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        local_files_only: bool = False,
        force_download: bool = False,
        device: str | torch.device = "cpu",
        precision: str = "auto",
        vocoder: str | os.PathLike[str] | None = None,
    ) -> "VoiceGrad":
        """Load the bundled checkpoint, a folder or a Hub id.

        Args:
            revision, token, cache_dir, local_files_only, force_download: As in `huggingface_hub`.
            device: A PyTorch device, or "auto" for CUDA, then MPS, then the CPU.
            precision: "auto" uses the CPU's fastest number formats; "float32" uses no other.
            vocoder: A HiFi-GAN in the format of `microsoft/speecht5_hifigan`, to use instead of the checkpoint's own.
        """
        if precision not in PRECISIONS:
            raise VoiceGradError(f"precision must be {' or '.join(map(repr, PRECISIONS))}, not {precision!r}.")
        options = {
            "token": token,
            "cache_dir": cache_dir,
            "local_files_only": local_files_only,
            "force_download": force_download,
        }
        with torch.inference_mode(False):
            config, networks = read_checkpoint(locate(pretrained_model_name_or_path, revision=revision, **options))
            hifigan = None if vocoder is None else load_hifigan(vocoder, **options)
            return cls(config, networks, precision, hifigan).to(pick_device(device)).eval()

    @property
    def speakers(self) -> list[str]:
        """The voices' ids."""
        return self._config.speakers

    @property
    def descriptions(self) -> dict[str, str]:
        """A few plain words on each voice, by id."""
        return {voice.id: voice.description for voice in self._config.voices}

    @property
    def samplers(self) -> list[str]:
        """The samplers that this checkpoint was trained for. The first is its default."""
        return available_samplers(self._config)

    def convert(
        self,
        audio: Source,
        speaker: Speaker,
        *,
        sampler: str | None = None,
        start_level: int | None = None,
        bnf: bool | None = None,
        steps: int | None = None,
        step_size: float | None = None,
        variance: str | None = None,
        schedule: Schedule | None = None,
        temperature: float | None = None,
        guidance: float = 1.0,
        intonation: str | None = None,
        pitch_shift: float = 0.0,
        seed: int | None = None,
        keep_steps: bool = False,
        max_seconds: float = MAX_SECONDS,
        progress: bool | Callable[[float], None] = True,
    ) -> Conversion:
        """Say a recording again in another voice. A setting left at None takes the sampler's default.

        Args:
            audio: A path, or (sample_rate, array or tensor).
            speaker: A voice's id, or a blend such as {"slt": 0.7, "bdl": 0.3}.
            sampler: "fast" (the default), or the paper's "dpm" or "dsm", whose defaults are the paper's.
            start_level: L′. 20 for fast, 11 for dpm, 4 for dsm.
            bnf: Whether the network is told the content. True.
            steps: For fast, the steps in all (1). For dsm, T, the steps at each level (32).
            step_size: For dsm, ε (1e-5).
            variance: For dpm, ν²: "beta", or "posterior".
            schedule: A `CosineSchedule`, or for dsm a `GeometricSchedule`.
            temperature: Scales the noise that the sampler adds. 0 for fast, otherwise 1.
            guidance: The strength of the target voice: 0 is an average speaker, 1 the voice as trained.
            intonation: For fast, "source" keeps the speaker's melody and "target" speaks as the voice would.
            pitch_shift: For fast, in semitones.
            seed: The same seed gives the same audio on the same machine.
            keep_steps: Whether to keep the mel after each noise level, in the result's `steps`.
            max_seconds: A longer recording is refused.
            progress: Whether long work shows a bar, or a function that is told the share done.

        Raises:
            VoiceGradError: If the recording cannot be read, or a setting is out of range.
        """
        settings = resolve(
            self._config,
            speaker,
            sampler=sampler,
            start_level=start_level,
            bnf=bnf,
            steps=steps,
            step_size=step_size,
            variance=variance,
            schedule=schedule,
            temperature=temperature,
            guidance=guidance,
            intonation=intonation,
            pitch_shift=pitch_shift,
            seed=seed,
        )
        wave, engine, done = read(audio, max_seconds), self._engine(), 0.0
        layout = "Converting {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with (
            torch.inference_mode(),
            tqdm(total=1, bar_format=layout, delay=2, leave=False, disable=progress is not True) as bar,
        ):

            def advance(share: float) -> None:
                nonlocal done
                done = min(done + share, 1.0)
                bar.update(done - bar.n)
                if callable(progress):
                    progress(done)

            return pipeline.convert(engine, settings, wave, keep_steps, advance)

    def mel(self, audio: Source) -> Samples:
        """The log10 mel that a conversion of this recording starts from, (80, frames)."""
        engine = self._engine()
        with torch.inference_mode():
            return pipeline.source_mel(pipeline.analyse(engine, read(audio))).T.numpy()

    def convert_mel(
        self, mel: Samples | Tensor, speaker: Speaker, *, return_steps: bool = False, **settings: Any
    ) -> Samples:
        """Convert a log10 (80, frames), as `mel` gives it, with `convert`'s settings from `sampler` to `seed`.

        With `return_steps`, the result is (updates + 1, 80, frames): the input, then the mel after every update.
        The content encoder needs a waveform, so it hears the vocoder's rendering of `mel`.
        """
        chosen, start, engine = resolve(self._config, speaker, **settings), _checked_mel(mel), self._engine()
        with torch.inference_mode():
            recording = None
            if chosen.bnf:
                heard = pipeline.vocode(engine, start, None, torch.Generator().manual_seed(0))
                recording = pipeline.analyse(engine, heard[: len(start) * HOP - 1])
            mels, _ = pipeline.convert_mel(engine, chosen, recording, start, chosen.generator(), int(return_steps))
            return torch.stack([start, *mels]).mT.numpy() if return_steps else mels[-1].T.numpy()

    def vocode(self, mel: Samples | Tensor, *, seed: int = 0) -> Samples:
        """A log10 (80, frames) to 256 samples a frame at 16 kHz. The pitch is read from the mel."""
        engine = self._engine()
        with torch.inference_mode():
            return pipeline.vocode(engine, _checked_mel(mel), None, torch.Generator().manual_seed(seed))

    def save_pretrained(
        self,
        save_directory: str | os.PathLike[str],
        *,
        repo_id: str | None = None,
        push_to_hub: bool = False,
        **push_options: Any,
    ) -> str | None:
        """Write config.json, model.safetensors and the model card, README.md. A HiFi-GAN is not saved with them."""
        folder, config = Path(save_directory), without_stale_figures(self._config, self._networks)
        with hub_errors(f"save the model in {folder}"):
            write_checkpoint(folder, config, self._networks)
            write_card(folder, config, repo_id)
        return self.push_to_hub(repo_id or folder.name, **push_options) if push_to_hub else None

    def push_to_hub(  # type: ignore[override]
        self,
        repo_id: str,
        *,
        private: bool | None = None,
        token: str | None = None,
        branch: str | None = None,
        create_pr: bool | None = None,
        commit_message: str = "Upload a VoiceGrad model",
    ) -> str:
        """Upload those three files in one commit, creating the repository if need be. Returns the commit's URL."""
        from huggingface_hub import HfApi

        api = HfApi(token=token)
        with hub_errors(f"push to {repo_id!r}"), tempfile.TemporaryDirectory() as folder:
            repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
            if branch:
                api.create_branch(repo_id, branch=branch, exist_ok=True)
            self.save_pretrained(folder, repo_id=repo_id)
            commit = api.upload_folder(
                repo_id=repo_id, folder_path=folder, revision=branch, create_pr=create_pr, commit_message=commit_message
            )
        return commit.commit_url

    def _engine(self) -> Engine:
        """Built on first use, and again after the weights have moved or changed."""
        state = [
            (weight.device, weight.data_ptr(), weight._version) for weight in (*self.parameters(), *self.buffers())
        ]
        with _building:
            if self._built is None or self._built[0] != state:
                self._built = state, Engine(self._config, self._networks, self._precision, self._hifigan)
            return self._built[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_built": None}


def _checked_mel(mel: Samples | Tensor) -> Tensor:
    """(80, frames) to the pipeline's (frames, 80)."""
    tensor = mel.detach().float().cpu() if isinstance(mel, Tensor) else torch.from_numpy(np.array(mel, np.float32))
    if tensor.ndim != 2 or len(tensor) != N_MELS or not tensor.numel():
        raise VoiceGradError(f"A mel must have the shape ({N_MELS}, frames), not {tuple(tensor.shape)}.")
    if not tensor.isfinite().all() or tensor.min() < -10.01 or tensor.max() > 4:
        raise VoiceGradError("A mel must hold log10 magnitudes from -10 to 4, not decibels, natural logarithms or NaN.")
    return tensor.T.contiguous()
