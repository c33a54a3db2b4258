"""Loading, saving and pushing a model, as other models on the Hub do."""

import os
import tempfile
from pathlib import Path
from typing import Any, TypeVar

import torch
from huggingface_hub import PyTorchModelHubMixin
from torch import nn

from ..networks.bundle import Networks
from ..networks.config import Config
from ..networks.cpu_kernels import PRECISIONS
from ..networks.hifigan import load_hifigan
from ..support.devices import pick_device
from ..support.errors import VoiceGradError
from .card import write_card
from .checkpoint import read_checkpoint, without_stale_figures, write_checkpoint
from .locating import hub_errors, locate

Model = TypeVar("Model", bound="Pretrained")


class Pretrained(nn.Module, PyTorchModelHubMixin):
    """A checkpoint's config and networks."""

    def __init__(
        self, config: Config, networks: Networks, precision: str = "auto", hifigan: nn.Module | None = None
    ) -> None:
        super().__init__()
        self._config, self._networks, self._precision, self._hifigan = config, networks, precision, hifigan

    @classmethod
    def from_pretrained(  # type: ignore[override]
        cls: type[Model],
        pretrained_model_name_or_path: str | os.PathLike[str] | None = None,
        *,
        revision: str | None = None,
        token: str | bool | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        local_files_only: bool = False,
        force_download: bool = False,
        device: str | torch.device = "cpu",
        precision: str = "auto",
        vocoder: str | os.PathLike[str] | None = None,
    ) -> Model:
        """Load the bundled checkpoint, a folder or a Hub id.

        Args:
            revision, token, cache_dir, local_files_only, force_download: As in `huggingface_hub`.
            device: A PyTorch device, or "auto" for CUDA, then MPS, then the CPU.
            precision: "auto" uses the CPU's fastest number formats; "float32" uses no other.
            vocoder: A HiFi-GAN in the format of `microsoft/speecht5_hifigan`, to use instead of the checkpoint's own.
        """
        if precision not in PRECISIONS:
            raise VoiceGradError(f"precision must be {' or '.join(map(repr, PRECISIONS))}, not {precision!r}.")
        options = {
            "token": token,
            "cache_dir": cache_dir,
            "local_files_only": local_files_only,
            "force_download": force_download,
        }
        with torch.inference_mode(False):
            config, networks = read_checkpoint(locate(pretrained_model_name_or_path, revision=revision, **options))
            hifigan = None if vocoder is None else load_hifigan(vocoder, **options)
            return cls(config, networks, precision, hifigan).to(pick_device(device)).eval()

    def save_pretrained(
        self,
        save_directory: str | os.PathLike[str],
        *,
        repo_id: str | None = None,
        push_to_hub: bool = False,
        **push_options: Any,
    ) -> str | None:
        """Write config.json, model.safetensors and the model card, README.md. A HiFi-GAN is not saved with them."""
        folder, config = Path(save_directory), without_stale_figures(self._config, self._networks)
        with hub_errors(f"save the model in {folder}"):
            write_checkpoint(folder, config, self._networks)
            write_card(folder, config, repo_id)
        return self.push_to_hub(repo_id or folder.name, **push_options) if push_to_hub else None

    def push_to_hub(  # type: ignore[override]
        self,
        repo_id: str,
        *,
        private: bool | None = None,
        token: str | None = None,
        branch: str | None = None,
        create_pr: bool | None = None,
        commit_message: str = "Upload a VoiceGrad model",
    ) -> str:
        """Upload those three files in one commit, creating the repository if need be. Returns the commit's URL."""
        from huggingface_hub import HfApi

        api = HfApi(token=token)
        with hub_errors(f"push to {repo_id!r}"), tempfile.TemporaryDirectory() as folder:
            repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
            if branch:
                api.create_branch(repo_id, branch=branch, exist_ok=True)
            self.save_pretrained(folder, repo_id=repo_id)
            commit = api.upload_folder(
                repo_id=repo_id, folder_path=folder, revision=branch, create_pr=create_pr, commit_message=commit_message
            )
        return commit.commit_url
