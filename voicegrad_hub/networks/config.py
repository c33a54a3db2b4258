"""What `config.json` holds, and what a checkpoint of that shape can do."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from ..support.errors import CheckpointError, VoiceGradError
from ..support.files import replacing
from ..support.validation import MAX_TABLE_BYTES, TOO_LARGE, read_small

FORMAT_VERSION = 4

Width = Annotated[int, Field(ge=8, le=4096)]
Blocks = Annotated[int, Field(ge=1, le=64)]
BlocksOrNone = Annotated[int, Field(ge=0, le=64)]


@dataclass(frozen=True)
class VoiceEntry:
    id: str
    description: str = ""
    # The networks were trained with it; or it was added later, and is a real person's or nobody's.
    origin: Literal["trained", "person", "nobody"] = "trained"


@dataclass(frozen=True)
class Architecture:
    """The networks' shapes. `schedule` and `bnf` concern the U-Net, which is trained for one variant only."""

    network: Literal["convnext", "unet"] = "convnext"
    width: Width = 256
    encoder_blocks: Blocks = 8
    denoiser_blocks: Blocks = 6
    schedule: Literal["dpm", "dsm"] = "dpm"
    bnf: bool = True
    content_model: str = "openai/whisper-base"
    content_width: Annotated[int, Field(ge=64, le=4096)] = 512
    content_layers: Blocks = 5
    detail_layer: BlocksOrNone = 0  # an earlier layer that is read too, with Whisper's mel; 0 for none
    vocoder_width: Width = 256
    vocoder_blocks: Blocks = 6
    tracker_width: Width = 160
    tracker_blocks: Blocks = 3
    pitch_classes: Annotated[int, Field(ge=128, le=148)] = 128  # 128 reach 720 Hz, and 148 reach 1114
    reference_blocks: Blocks = 2
    voice_features: Width = 768  # in which a voice is linear
    prior_rank: Annotated[int, Field(ge=0, le=256)] = 0  # `new_voice`'s axes; each needs eight background speakers
    cleaner_blocks: BlocksOrNone = 0  # without any, a reference's room ends up in its voice
    top_band_blocks: BlocksOrNone = 0  # without any, there is nothing above 8 kHz
    whispers: bool = False  # whether it was trained to keep a whisper, and not to voice it
    live_blocks: BlocksOrNone = 0  # the streaming encoder's; without any, there is no stream
    separator_blocks: BlocksOrNone = 0  # without any, music is taken for speech, and cannot be kept
    separator_band_blocks: BlocksOrNone = 0  # they part a voice's harmonics from the notes between them
    diarizer_blocks: BlocksOrNone = 0  # without any, people cannot be told apart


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
    cer_margin: float | None = None  # half its 95% confidence interval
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
    voices: tuple[VoiceEntry, ...]
    architecture: Architecture
    license: str = "other"
    datasets: tuple[Dataset, ...] = ()
    evaluation: Evaluation | None = None

    @property
    def speakers(self) -> list[str]:
        return [voice.id for voice in self.voices]

    @property
    def added_people(self) -> list[str]:
        """The ids of real people's voices that were added after training. They make a push private."""
        return [voice.id for voice in self.voices if voice.origin == "person"]


def read_json(path: Path) -> dict[str, Any]:
    try:
        table = json.loads(read_small(path))
    except VoiceGradError as error:
        raise CheckpointError(f"Cannot read {path}: {error}.") from error
    except OSError as error:
        raise CheckpointError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise CheckpointError(f"{path} is not valid JSON: {error}.") from error
    if not isinstance(table, dict):
        raise CheckpointError(f"{path} does not hold a JSON object.")
    return table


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


_ABILITIES = {
    "learns_voices": "learn a voice from a clip",
    "makes_voices": "make a new voice",
    "streams": "convert live",
    "separates": "keep a background",
    "tells_people_apart": "tell people apart",
}


@dataclass(frozen=True)
class Capabilities:
    """What a checkpoint can do. Ask this, and not which networks it has.

    Attributes:
        samplers: Those that it was trained for. The first is its default.
        bnf: The values that `bnf` may take, likewise. The `fast` sampler takes only True.
        learns_voices: Whether `learn_voice` works.
        makes_voices: Whether `new_voice` works.
        streams: Whether `stream` works.
        top_band: Whether sound above 8 kHz is generated, at sample rates that have room for it.
        separates: Whether it has a separator, which `background="keep"` needs. Without one, music is given a voice.
        tells_people_apart: Whether `turns` and a list of voices work.
    """

    samplers: tuple[str, ...]
    bnf: tuple[bool, ...]
    learns_voices: bool
    makes_voices: bool
    streams: bool
    top_band: bool
    separates: bool
    tells_people_apart: bool

    @classmethod
    def of(cls, shape: Architecture) -> "Capabilities":
        unet = shape.network == "unet"
        return cls(
            samplers=(shape.schedule,) if unet else ("fast", "dpm", "dsm"),
            bnf=(shape.bnf,) if unet else (True, False),
            learns_voices=not unet,
            makes_voices=bool(shape.prior_rank),
            streams=bool(shape.live_blocks),
            top_band=bool(shape.top_band_blocks),
            separates=bool(shape.separator_blocks),
            tells_people_apart=bool(shape.diarizer_blocks),
        )

    def require(self, ability: str, speakers: list[str]) -> None:
        """Unless that attribute is true, raise an error that says what the checkpoint can do instead."""
        if not getattr(self, ability):
            others = [words for name, words in _ABILITIES.items() if getattr(self, name)]
            converts = f"convert whole recordings into its own voices ({', '.join(speakers)})"
            raise VoiceGradError(
                f"This checkpoint cannot {_ABILITIES[ability]}{': it has no separator' * (ability == 'separates')}. "
                f"It can {', and '.join([converts, *others])}. "
                "The bundled checkpoint can do that too."
            )

    @property
    def one_variant(self) -> bool:
        """Whether it knows only one of the paper's four variants, and so no other schedule and no guidance."""
        return len(self.samplers) == 1
