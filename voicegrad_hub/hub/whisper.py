"""Loading the content encoder from a Whisper model."""

from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open

from ..networks.content import ContentEncoder
from ..support.errors import CheckpointError


def _weights_file(name: str) -> str:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    if Path(name).is_dir():
        return str(Path(name, "model.safetensors"))
    cached = try_to_load_from_cache(name, "model.safetensors")
    return cached if isinstance(cached, str) else hf_hub_download(name, "model.safetensors")


def load_content_encoder(name: str, width: int, layers: int, detail_layer: int = 0) -> ContentEncoder:
    """Read an encoder from a Whisper model on the Hub or in a folder. The decoder is never loaded."""
    with torch.device("meta"):
        encoder = ContentEncoder(width, layers, detail_layer)
    try:
        with safe_open(_weights_file(name), "pt") as file:
            weights = {key: file.get_tensor(f"model.encoder.{key}").float() for key in encoder.state_dict()}
        encoder.load_state_dict(weights, assign=True)
    except (OSError, ValueError, RuntimeError, SafetensorError) as error:
        raise CheckpointError(f"Cannot load the content encoder {name!r}: {error}") from error
    return encoder.eval().requires_grad_(False)
