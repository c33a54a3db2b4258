"""What a checkpoint's networks can do."""

from dataclasses import dataclass

from .config import Architecture


@dataclass(frozen=True)
class Capabilities:
    """What a checkpoint can do. Ask this, and not which networks it has.

    Attributes:
        samplers: Those that it was trained for. The first is its default.
        bnf: The values that `bnf` may take, likewise. The `fast` sampler takes only True.
        learns_voices: Whether `learn_voice` works.
        streams: Whether `stream` works.
        top_band: Whether sound above 8 kHz is generated, at sample rates that have room for it.
    """

    samplers: tuple[str, ...]
    bnf: tuple[bool, ...]
    learns_voices: bool
    streams: bool
    top_band: bool

    @classmethod
    def of(cls, shape: Architecture) -> "Capabilities":
        unet = shape.network == "unet"
        return cls(
            samplers=(shape.schedule,) if unet else ("fast", "dpm", "dsm"),
            bnf=(shape.bnf,) if unet else (True, False),
            learns_voices=bool(shape.reference_blocks),
            streams=bool(shape.live_blocks),
            top_band=bool(shape.top_band_blocks),
        )

    @property
    def one_variant(self) -> bool:
        """Whether it knows only one of the paper's four variants, and so no other schedule and no guidance."""
        return len(self.samplers) == 1
