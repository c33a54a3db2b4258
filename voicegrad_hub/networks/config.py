"""What `config.json` holds. A new key needs a default that keeps old checkpoints as they were."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from ..support.errors import CheckpointError, VoiceGradError
from ..support.files import replacing
from ..support.strict_tables import MAX_TABLE_BYTES, TOO_DEEP, TOO_LARGE, at_least, parse, read_table_file

FORMAT_VERSION = 3


@dataclass(frozen=True)
class Voice:
    id: str
    description: str = ""


@dataclass(frozen=True)
class Architecture:
    """The networks' shapes. `schedule` and `bnf` concern the U-Net, which is trained for one variant only."""

    network: Literal["convnext", "unet"] = "convnext"
    width: int = at_least(8, 256, 4096)
    encoder_blocks: int = at_least(1, 8, 64)
    denoiser_blocks: int = at_least(1, 6, 64)
    schedule: Literal["dpm", "dsm"] = "dpm"
    bnf: bool = True
    content_model: str = "openai/whisper-base"
    content_width: int = at_least(64, 512, 4096)
    content_layers: int = at_least(1, 5, 64)
    detail_layer: int = at_least(0, 0, 64)  # an earlier layer that is read too, with Whisper's mel; 0 for none
    vocoder_width: int = at_least(8, 256, 4096)
    vocoder_blocks: int = at_least(1, 6, 64)
    tracker_width: int = at_least(8, 160, 4096)
    tracker_blocks: int = at_least(1, 3, 64)
    pitch_classes: int = at_least(128, 128, 148)  # 128 reach 720 Hz, and 148 reach 1114
    mean_from_encoder: bool = False  # whether the denoiser has no say in pure noise, so that `fast` can skip it
    reference_blocks: int = at_least(0, 0, 64)  # without any, voices cannot be learned from a clip
    cleaner_blocks: int = at_least(0, 0, 64)  # without any, a reference's room ends up in its voice
    annealer_blocks: int = at_least(0, 0, 64)  # without any, DSM without BNF uses the denoiser, and loses many words
    top_band_blocks: int = at_least(0, 0, 64)  # without any, there is nothing above 8 kHz
    whispers: bool = False  # whether it was trained to keep a whisper, and not to voice it
    live_blocks: int = at_least(0, 0, 64)  # the streaming encoder's; without any, there is no stream
    separator_blocks: int = at_least(0, 0, 64)  # without any, music is taken for speech, and cannot be kept
    diarizer_blocks: int = at_least(0, 0, 64)  # without any, people cannot be told apart
    kernel_centres: int = at_least(0, 0, 4096)  # without any, `fast` is less like its target


@dataclass(frozen=True)
class Dataset:
    """A corpus that the weights were trained on, for the model card."""

    name: str
    credit: str = ""
    hub_id: str = ""


@dataclass(frozen=True)
class Figures:
    """One row of an evaluation. MCD and LFC need the target's own reading, and CER a transcript."""

    name: str
    clips: int
    mos: float | None = None
    source_mos: float | None = None
    similarity: float | None = None
    dnsmos: float | None = None
    source_dnsmos: float | None = None
    cer_added: float | None = None
    source_cer: float | None = None
    mcd: float | None = None
    lfc: float | None = None
    identity: float | None = None
    leak: float | None = None
    languages: tuple[str, ...] = ()  # those that it is the mean of


@dataclass(frozen=True)
class Evaluation:
    """Figures, with a fingerprint of the weights that they were measured on."""

    weights: str
    rows: tuple[Figures, ...]


@dataclass(frozen=True)
class Config:
    format_version: int
    voices: tuple[Voice, ...]
    architecture: Architecture
    background_speakers: int = at_least(0, 0, 1_000_000)
    sessions: int = at_least(0, 0, 1_000_000)  # the voices' other recording sessions, which are trained on too
    added_voices: int = at_least(0, 0, 10_000)  # the last ones, which `add-voice` gave adapters
    license: str = "other"
    datasets: tuple[Dataset, ...] = ()
    evaluation: Evaluation | None = None

    @property
    def speakers(self) -> list[str]:
        return [voice.id for voice in self.voices]


def read_json(path: Path) -> dict[str, object]:
    try:
        table = json.loads(read_table_file(path).decode("utf-8-sig"))
    except VoiceGradError as error:
        raise CheckpointError(f"Cannot read {path}: {error}.") from error
    except RecursionError:
        raise CheckpointError(f"Cannot read {path}: {TOO_DEEP}.") from None
    except OSError as error:
        raise CheckpointError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise CheckpointError(f"{path} is not valid JSON: {error}.") from error
    if not isinstance(table, dict):
        raise CheckpointError(f"{path} does not hold a JSON object.")
    return table


def read_config(path: Path) -> Config:
    table = read_json(path)
    version = table.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise CheckpointError(f"{path} is not a VoiceGrad config: it has no valid format_version.")
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format_version {version}; this release reads up to {FORMAT_VERSION}. Upgrade voicegrad-hub."
        )
    try:
        config = parse(Config, {**table, "format_version": FORMAT_VERSION})  # the keys that it lacks have defaults
    except VoiceGradError as error:
        raise CheckpointError(f"In {path}, {error}.") from error
    if not config.voices or len(set(config.speakers)) < len(config.voices):
        raise CheckpointError(f"In {path}, 'voices' must list at least one voice, and each id only once.")
    if config.added_voices > len(config.voices):
        raise CheckpointError(f"In {path}, 'added_voices' is more than the number of voices.")
    if config.architecture.detail_layer > config.architecture.content_layers:
        raise CheckpointError(f"In {path}, 'detail_layer' is not one of the 'content_layers'.")
    return config


def config_bytes(config: Config) -> bytes:
    """One that could not be read again is refused, before it replaces anything."""
    content = (json.dumps(asdict(config), indent=2) + "\n").encode()
    if len(content) > MAX_TABLE_BYTES:
        raise CheckpointError(f"Cannot save the config: {TOO_LARGE}. Shorten the voices' names and descriptions.")
    return content


def write_config(path: Path, config: Config) -> None:
    """For weights that stay as they are. `write_checkpoint` replaces both."""
    with replacing(path, durable=True) as partial:
        partial.write_bytes(config_bytes(config))
