"""What the page says of each sampler that a checkpoint has."""

from typing import NamedTuple

from ..networks.config import Capabilities


class Sampler(NamedTuple):
    label: str
    about: str
    highest_level: int
    default_level: int
    about_level: str
    about_bnf: str | None = None  # None where BNF cannot be turned off


_SAMPLERS = {
    "fast": Sampler(
        "Fast",
        "The clearest sound, in your own melody. Our acoustic model predicts the spectrogram in one step.",
        20,
        20,
        "Lower keeps more of the source's sounds, and of its voice.",
    ),
    "dpm": Sampler(
        "Reverse diffusion (dpm)",
        "The paper's algorithm. You hear the new voice's melody in place of your own. "
        "The bundled denoiser learned mostly from our acoustic model's spectrograms.",
        20,
        11,
        "The noise level to start from. Higher changes the voice more.",
        "Without these bottleneck features, more words are lost.",
    ),
    "dsm": Sampler(
        "Langevin dynamics (dsm)",
        "The paper's other algorithm. It sounds much like dpm, and takes as long as the recording, or longer.",
        21,
        4,
        "The noise level to start from. Lower changes the voice more, and takes longer.",
        "Without these bottleneck features, most of the words are lost.",
    ),
}


def described(capabilities: Capabilities) -> dict[str, Sampler]:
    if capabilities.one_variant:
        about = "The paper's algorithm, on its own U-Net. You hear the new voice's melody in place of your own."
        return {name: _SAMPLERS[name]._replace(about=about, about_bnf=None) for name in capabilities.samplers}
    return {name: _SAMPLERS[name] for name in capabilities.samplers}
