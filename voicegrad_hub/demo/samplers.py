"""What the page says of each sampler that a checkpoint has."""

from ..networks.capabilities import Capabilities

_LABELS = {"fast": "Fast", "dpm": "Reverse diffusion (dpm)", "dsm": "Langevin dynamics (dsm)"}
_LEVELS = {  # the highest L′, the default, and a line of help
    "fast": (20, 20, "How much of the source is hidden. Lower keeps more of its sounds, and of its voice."),
    "dpm": (20, 11, "The noise level to start from. Higher changes the voice more."),
    "dsm": (21, 4, "The noise level to start from. Lower changes the voice more, and takes longer."),
}
_ABOUT = {
    "fast": "Sounds best. An acoustic model predicts the spectrogram, and no denoiser runs unless L′ is lowered.",
    "dpm": "The paper's algorithm, on a denoiser that learned mostly from that model's own spectrograms.",
    "dsm": "The paper's other algorithm, on the same denoiser. It takes about as long as the recording, or longer.",
}
_ABOUT_BNF = {
    "dpm": "Without these bottleneck features, more words are lost.",
    "dsm": "Without these bottleneck features, this uses another network, which is not a score of speech.",
}


def described(capabilities: Capabilities) -> list[dict[str, object]]:
    rows = []
    for name in capabilities.samplers:
        row: dict[str, object] = dict(zip(("highest", "start", "about_level"), _LEVELS[name], strict=True))
        row |= {"name": name, "label": _LABELS[name]}
        if capabilities.one_variant:
            rows.append({**row, "about": "The paper's algorithm, on its own U-Net."})
        else:
            rows.append({**row, "about": _ABOUT[name], "about_bnf": _ABOUT_BNF.get(name)})
    return rows
