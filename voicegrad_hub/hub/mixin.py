"""Loading, saving and pushing a model, as other models on the Hub do."""

import os
from pathlib import Path
from typing import Any, Self

import torch
from huggingface_hub import ModelCard, PyTorchModelHubMixin
from torch import nn

from ..formats.checkpoints import migrated
from ..networks.config import Config
from ..networks.cpu import PRECISIONS
from ..networks.hifigan import load_hifigan
from ..networks.models import Networks
from ..support.devices import pick_device
from ..support.errors import VoiceGradError
from .card import render_card, write_card
from .checkpoint import read_checkpoint, without_stale_figures, write_checkpoint
from .locating import hub_errors, hub_id, locate
from .pushing import Contents, Patterns, push
from .whisper import Whisper, copy_in


class Pretrained(nn.Module, PyTorchModelHubMixin):
    """A checkpoint's config and networks."""

    _source: str | None = None  # the Hub id that it was loaded from

    def __init__(
        self,
        config: Config,
        networks: Networks,
        precision: str = "auto",
        hifigan: nn.Module | None = None,
        whisper: Whisper | None = None,
    ) -> None:
        super().__init__()
        self._config, self._networks, self._precision, self._hifigan = config, networks, precision, hifigan
        self._whisper = whisper or Whisper(config.architecture)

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
        device: str | torch.device | None = None,
        map_location: str | torch.device | None = None,
        precision: str = "auto",
        vocoder: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Load the bundled checkpoint, a folder or a Hub id.

        Args:
            revision: As in `huggingface_hub`.
            token: As in `huggingface_hub`, as are `cache_dir`, `local_files_only` and `force_download`. These four
                also apply to Whisper and `vocoder`.
            device: A PyTorch device, or "auto" for CUDA, then MPS, then the CPU. By default, the CPU.
            map_location: The Hub's name for `device`.
            precision: "auto" uses the CPU's fastest number formats; "float32" uses no other.
            vocoder: A HiFi-GAN in the format of `microsoft/speecht5_hifigan`, to use instead of the checkpoint's own.
        """
        if precision not in PRECISIONS:
            raise VoiceGradError(f"precision must be {' or '.join(map(repr, PRECISIONS))}, not {precision!r}.")
        devices = {pick_device(name) for name in (device, map_location) if name is not None} or {torch.device("cpu")}
        if len(devices) > 1:
            raise VoiceGradError(f"device is {device!r} and map_location is {map_location!r}. Give only one.")
        options = {
            "token": token,
            "cache_dir": cache_dir,
            "local_files_only": local_files_only,
            "force_download": force_download,
        }
        with torch.inference_mode(False):
            config, networks = read_checkpoint(
                folder := locate(pretrained_model_name_or_path, revision=revision, **options)
            )
            with hub_errors(f"get the HiFi-GAN {vocoder!r} from the Hub"):
                hifigan = None if vocoder is None else load_hifigan(vocoder, **options)
            model = cls(config, networks, precision, hifigan)
            model._whisper = Whisper(config.architecture, options, copy_in(folder, config.architecture))
            model._source = hub_id(pretrained_model_name_or_path)
            return model.to(devices.pop()).eval()

    def save_pretrained(
        self,
        save_directory: str | os.PathLike[str],
        *,
        offline: bool = False,
        repo_id: str | None = None,
        push_to_hub: bool = False,
        **push_options: Any,
    ) -> str | None:
        """Write config.json, model.safetensors and the card, README.md, in which your edits are kept.

        With `offline`, the folder also gets the content encoder, and needs no network. That is never pushed.
        A HiFi-GAN is not saved. `push_options` are those of `push_to_hub`.
        """
        if push_options and not push_to_hub:
            raise TypeError(f"save_pretrained() takes {', '.join(push_options)} only with push_to_hub=True.")
        folder, current = Path(save_directory), without_stale_figures(self._config, self._networks)
        with hub_errors(f"save the model in {folder}"):
            if offline:
                self._whisper.copy_into(folder)
            write_checkpoint(folder, current, self._networks)
            write_card(folder, current, repo_id)
        return self._push(repo_id or folder.name, folder, **push_options) if push_to_hub else None

    def push_to_hub(  # type: ignore[override]
        self,
        repo_id: str,
        *,
        private: bool | None = None,
        token: str | None = None,
        branch: str | None = None,
        create_pr: bool | None = None,
        commit_message: str = "Upload a VoiceGrad model",
        allow_patterns: Patterns = None,
        ignore_patterns: Patterns = None,
        delete_patterns: Patterns = None,
    ) -> str:
        """Upload the config, the weights and the card in one commit, and return its URL.

        The repository is created if need be. By default the push is private if the model has a person's added
        voice, or was loaded from a private repository. A private push is refused if the repository is already public.
        `private=False` publishes the voices.
        """
        return self._push(
            repo_id,
            None,
            private=private,
            token=token,
            branch=branch,
            create_pr=create_pr,
            commit_message=commit_message,
            allow_patterns=allow_patterns,
            ignore_patterns=ignore_patterns,
            delete_patterns=delete_patterns,
        )

    def generate_model_card(self) -> ModelCard:
        """The card that `save_pretrained` writes into an empty folder."""
        return ModelCard(render_card(without_stale_figures(self._config, self._networks), None))

    def _push(self, repo_id: str, card_folder: Path | None, **options: Any) -> str:
        def save(folder: Path, name: str) -> None:
            self.save_pretrained(folder, repo_id=name)

        contents = Contents(self._config.added_people, self._source)
        return push(save, repo_id, card_folder, contents, **options)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Let `load_state_dict` take the keys of model.safetensors, as well as those of `state_dict()`."""
        if f"{prefix}pitch_range" in state_dict:
            stored = {
                name.removeprefix(prefix): state_dict.pop(name) for name in list(state_dict) if name.startswith(prefix)
            }
            state_dict |= {prefix + name: x for name, x in migrated(stored, self._config.architecture).items()}
        names = [name for name in self._networks.state_dict() if prefix + name in state_dict]
        for name in names:
            state_dict[f"{prefix}_networks.{name}"] = state_dict.pop(prefix + name)
        if names and self._hifigan is not None:  # the file never holds it
            for name, tensor in self._hifigan.state_dict(prefix=f"{prefix}_hifigan.").items():
                state_dict.setdefault(name, tensor)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def push_from(model: Pretrained, folder: Path | None, repo_id: str, **options: Any) -> str:
    """Push with the edits of the card in `folder`. `options` are those of `pushing.push`."""
    return model._push(repo_id, folder, **options)
