"""Getting the content encoder from a Whisper model."""

import threading
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from ..networks.config import Architecture
from ..networks.content import ContentEncoder
from ..networks.cpu import accelerate
from ..support.errors import CheckpointError
from ..support.files import replacing
from .checkpoint import compact
from .locating import WEIGHTS_FILE, hub_errors

# Checkpoints were trained on these commits' features, and a later push by their owner must not change them.
REVISIONS = {"openai/whisper-base": "e37978b90ca9030d5170a5c07aadb050351a65bb"}
COPY = "whisper"  # the folder of an offline checkpoint that holds the encoder
_LICENCE = Path(__file__).with_name("whisper_licence.txt")


def _weights_file(name: str, hub_options: dict[str, Any]) -> str:
    from huggingface_hub import constants, hf_hub_download, try_to_load_from_cache

    if Path(name).is_dir():
        return str(Path(name, WEIGHTS_FILE))
    revision, caches = REVISIONS.get(name), [hub_options.get("cache_dir")]
    if hub_options.get("local_files_only") or constants.HF_HUB_OFFLINE:
        caches.append(None)  # where nothing may be downloaded, a copy in the default cache will do
    with hub_errors(f"get the content encoder {name!r} from the Hub"):
        if not hub_options.get("force_download"):
            for cache in caches:
                if isinstance(cached := try_to_load_from_cache(name, WEIGHTS_FILE, cache, revision), str):
                    return cached
        return hf_hub_download(name, WEIGHTS_FILE, revision=revision, **hub_options)


def load_content_encoder(
    name: str, width: int, layers: int, detail_layer: int = 0, **hub_options: Any
) -> ContentEncoder:
    """Read an encoder from a Whisper model on the Hub or in a folder. The decoder is never loaded."""
    path = _weights_file(name, hub_options)
    with torch.device("meta"):
        encoder = ContentEncoder(width, layers, detail_layer)
    try:
        with safe_open(path, "pt") as file:
            weights = {key: file.get_tensor(f"model.encoder.{key}").float() for key in encoder.state_dict()}
        encoder.load_state_dict(weights, assign=True)
    except (OSError, ValueError, RuntimeError, SafetensorError) as error:
        raise CheckpointError(f"Cannot load the content encoder {name!r}: {error}") from error
    return encoder.eval().requires_grad_(False)


def _stamp(shape: Architecture) -> dict[str, str]:
    return {"copy_of": f"{shape.content_layers} layers of {shape.content_model}"}


def copy_in(checkpoint: Path, shape: Architecture) -> Path | None:
    """The folder of the checkpoint's own copy of the encoder. One that another checkpoint left there is not used."""
    if not (file := checkpoint / COPY / WEIGHTS_FILE).is_file():
        return None
    try:
        with safe_open(file, "pt") as stored:
            return file.parent.resolve() if stored.metadata() == _stamp(shape) else None
    except SafetensorError as error:
        raise CheckpointError(f"{file} is damaged, as by a broken download or copy. Get it again.") from error


class Whisper:
    """A checkpoint's content encoder, downloaded when it is first needed and loaded once for each device.

    It is never trained or moved, so a model shares it with its copies and with the models that are made from it.
    """

    def __init__(
        self, shape: Architecture, hub_options: dict[str, Any] | None = None, copy: Path | None = None
    ) -> None:
        self._shape, self._hub_options, self._copy = shape, dict(hub_options or {}), copy
        self._loaded: dict[tuple[torch.device, str], ContentEncoder] = {}
        self._loading = threading.Lock()

    def _load(self) -> ContentEncoder:
        shape = self._shape
        name = str(self._copy) if self._copy and self._copy.is_dir() else shape.content_model
        sizes = shape.content_width, shape.content_layers, shape.detail_layer
        encoder = load_content_encoder(name, *sizes, **self._hub_options)
        self._hub_options.pop("force_download", None)  # once is enough
        return encoder

    def encoder(self, device: torch.device, precision: str) -> ContentEncoder:
        # Tensors that are made in inference mode cannot be moved into a ZeroGPU worker.
        with self._loading, torch.inference_mode(False):
            if (device, precision) not in self._loaded:
                self._loaded[device, precision] = accelerate(self._load().to(device), precision)
            return self._loaded[device, precision]

    def copy_into(self, checkpoint: Path) -> None:
        """Write the layers that are used, and the licence if they are OpenAI's."""
        tensors = {f"model.encoder.{name}": compact(tensor) for name, tensor in self._load().state_dict().items()}
        (folder := checkpoint / COPY).mkdir(parents=True, exist_ok=True)
        if self._shape.content_model.startswith("openai/whisper"):
            (folder / "LICENSE").write_bytes(_LICENCE.read_bytes())
        with replacing(folder / WEIGHTS_FILE, durable=True) as partial:
            partial.write_bytes(save(tensors, _stamp(self._shape)))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Whisper":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled model may be handed to anyone, so it carries no token."""
        options = {name: value for name, value in self._hub_options.items() if name != "token" or value is False}
        return Whisper, (self._shape, options, self._copy)
