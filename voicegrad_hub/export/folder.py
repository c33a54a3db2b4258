"""All that `voicegrad export` writes."""

import hashlib
import json
import re
from contextlib import ExitStack
from pathlib import Path

import torch

from ..conversion.engine import Engine
from ..conversion.live.converter import Converter
from ..conversion.live.flat_step import flat_voice
from ..conversion.mel_conversion import conditioning
from ..conversion.settings import resolve
from ..hub.checkpoint import read_checkpoint
from ..networks.bundle import Networks
from ..networks.capabilities import Capabilities
from ..networks.config import Config
from ..networks.waveform.top_band import FULL_RATE
from ..support.errors import VoiceGradError
from ..support.files import replacing, write_durably
from ..web import FAIR_USE, PAGE_FILES
from .graph import graph_of
from .runtime import runtime
from .step import FullRateStep

GRAPH, VOICES, PAGE = "stream.onnx", "voices.json", "page.json"
VOICE_FILE = re.compile(r"voices/[0-9a-f]+\.f32")


def exported(config: Config, networks: Networks) -> dict[str, bytes]:
    """Each file's content, by its name.

    A voice's file is named by its hash, so that no old list of voices and no browser's cache can lead to another voice.
    """
    capabilities = Capabilities.of(config.architecture)
    capabilities.require("streams", config.speakers)
    engine = Engine(config, networks.requires_grad_(False), "float32", None)
    with torch.no_grad():
        told = [conditioning(engine, resolve(capabilities, config.speakers, id)) for id in config.speakers]
        step = FullRateStep(Converter(networks), told[0]).eval()
        graph = graph_of(step)
    voices = [flat_voice(voice).numpy().astype("<f4").tobytes() for voice in told]
    hashes = (hashlib.sha256(voice).hexdigest()[:16] for voice in voices)
    names = {id: f"voices/{digest}.f32" for id, digest in zip(config.speakers, hashes, strict=True)}
    runtime_files, parts = runtime()
    page = {
        "rate": FULL_RATE,
        "step": step.size,
        "state": step.state_size,
        "lag": step.lag,
        "voices": [[voice.id, voice.description] for voice in config.voices],
        "parts": {**parts, "graph": {"url": GRAPH, "size": len(graph)}},
        "fairUse": FAIR_USE,
        "credits": [f"{each.name}. {each.credit}" for each in config.datasets],
        "license": config.license,
    }
    return {
        GRAPH: graph,
        **dict(zip(names.values(), voices, strict=True)),
        **runtime_files,
        **{file.name: file.read_bytes() for file in PAGE_FILES},
        **{name: json.dumps(table, indent=1).encode() for name, table in ((VOICES, names), (PAGE, page))},
    }


def export(checkpoint: Path, output: Path) -> None:
    """An earlier export in `output` is replaced, and its voices go. Nothing else there is."""
    ours = (GRAPH, VOICES, PAGE, *(file.name for file in PAGE_FILES))
    if output.exists() and not output.is_dir():
        raise VoiceGradError(f"Cannot export into {output}: it is not a folder.")
    if not (output / GRAPH).exists() and (taken := [name for name in ours if (output / name).exists()]):
        raise VoiceGradError(f"Cannot export into {output}: its {taken[0]} would be lost. Choose another folder.")
    files = exported(*read_checkpoint(checkpoint))
    with ExitStack() as renames:  # none happens until every file is on the disk
        for name, content in reversed(files.items()):
            (output / name).parent.mkdir(parents=True, exist_ok=True)
            write_durably(renames.enter_context(replacing(output / name)), content)
    for file in (output / "voices").iterdir():
        if VOICE_FILE.fullmatch(name := f"voices/{file.name}") and name not in files:
            file.unlink()
