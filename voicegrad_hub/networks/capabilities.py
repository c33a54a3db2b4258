"""What a checkpoint's networks can do."""

from dataclasses import dataclass

from ..support.errors import VoiceGradError
from .config import Architecture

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
