"""Publishing on the Hub. A real person's voice goes to a public repository only when that is asked for."""

import json
import tempfile
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, RepoUrl
from huggingface_hub.errors import HfHubHTTPError, RemoteEntryNotFoundError
from huggingface_hub.utils import filter_repo_objects

from ..support.errors import CheckpointError, VoiceGradWarning
from .edits import edits, is_ours, read_card
from .locating import CARD_FILE, CONFIG_FILE, hub_errors

Announce = Callable[[str, bool | None, list[str]], None]
"""Is told a repository's id, whether it is private if that is known, and the added voices that it will hold."""


class Contents(NamedTuple):
    """What decides whether a push is private by default."""

    added: list[str]  # the voices that were added to the model
    source: str | None  # the Hub id that the model was loaded from


def _is_private(api: HfApi, repo_id: str, repo_type: str = "model") -> bool | None:
    """None if the Hub does not say."""
    try:
        return api.repo_info(repo_id, repo_type=repo_type).private
    except HfHubHTTPError:
        return None


def _reason_for_privacy(api: HfApi, contents: Contents) -> str | None:
    if contents.added:
        return f"the model has added voices ({', '.join(map(repr, contents.added))})"
    if contents.source and (private := _is_private(api, contents.source)) is not False:
        return f"the model is from {contents.source}, which {'is' if private else 'may be'} private"
    return None


def open_repository(
    api: HfApi,
    repo_id: str,
    repo_type: str,
    private: bool | None,
    contents: Contents,
    announce: Announce | None,
    **settings: Any,
) -> RepoUrl:
    """Create it if need be. One that exists keeps its visibility, so it is refused if that is too wide."""
    reason = _reason_for_privacy(api, contents) if private is None else None
    wanted = True if reason else private
    url = api.create_repo(repo_id, repo_type=repo_type, private=wanted, exist_ok=True, **settings)
    found = _is_private(api, url.repo_id, repo_type)
    if wanted and not found:
        state = "the Hub does not say whether it is private" if found is None else "it is already public"
        why = f"{reason}. To publish it, pass --public or private=False" if reason else "private was asked for"
        raise CheckpointError(
            f"Nothing was pushed to {url.repo_id}: {state}, and {why}. "
            "To keep it private, choose a new name, or make that repository private in its settings."
        )
    if announce:
        announce(url.repo_id, found, contents.added)
    return url


def tell_of_history(url: RepoUrl, before: Collection[str], after: Collection[str], branch: str | None = None) -> None:
    """A commit that removes a voice leaves it in the earlier ones."""
    if gone := [repr(voice) for voice in before if voice not in after]:
        where = f", branch={branch!r}" * bool(branch) + f", repo_type={url.repo_type!r}" * (url.repo_type != "model")
        warnings.warn(
            f"The history of {url.repo_id} still holds the removed voices ({', '.join(gone)}), and whoever can see the "
            "repository can download them. To erase its whole history, which cannot be undone, run "
            f"huggingface_hub.super_squash_history({url.repo_id!r}{where}).",
            VoiceGradWarning,
            stacklevel=2,
        )


Patterns = list[str] | str | None


def text_on_hub(api: HfApi, repo_id: str, name: str, **where: Any) -> str:
    """Empty if there is none. The cache is passed by, since an old copy would hide the latest edits."""
    with tempfile.TemporaryDirectory() as cache:
        try:
            return read_card(Path(api.hf_hub_download(repo_id, name, cache_dir=cache, **where)))
        except RemoteEntryNotFoundError:
            return ""


def _voices_in(config: str) -> list[str]:
    """There are none in what is not a config of ours."""
    with suppress(ValueError, KeyError, TypeError):
        return [str(voice["id"]) for voice in json.loads(config)["voices"]]
    return []


def _card_to_update(remote: str, folder: Path | None) -> str:
    """The one that has all the edits. If neither has, the Hub's, as nothing else holds its text."""
    local = read_card(folder / CARD_FILE) if folder else ""
    if not edits(local) or not is_ours(local) and "library_name: voicegrad-hub" in local:
        return remote
    if edits(remote) <= edits(local):
        return local
    if not edits(local) <= edits(remote):
        warnings.warn(
            f"The README.md on the Hub has edits of its own, so those in {folder} were not pushed. "
            "To replace it, use `hf upload`.",
            VoiceGradWarning,
            stacklevel=2,
        )
    return remote


def push(
    save: Callable[[Path, str], object],
    repo_id: str,
    card_folder: Path | None,
    contents: Contents,
    *,
    private: bool | None = None,
    token: str | None = None,
    branch: str | None = None,
    create_pr: bool | None = None,
    commit_message: str = "Upload a VoiceGrad model",
    announce: Announce | None = None,
    allow_patterns: Patterns = None,
    ignore_patterns: Patterns = None,
    delete_patterns: Patterns = None,
) -> str:
    """Upload what `save(folder, repo_id)` writes, in one commit. `card_folder` may hold an edited card."""
    api = HfApi(token=token)
    with hub_errors(f"push to {repo_id!r}"), tempfile.TemporaryDirectory() as folder:
        url = open_repository(api, repo_id, "model", private, contents, announce)
        repo_id = url.repo_id
        if branch:
            api.create_branch(repo_id, branch=branch, exist_ok=True)
        card = _card_to_update(text_on_hub(api, repo_id, CARD_FILE, revision=branch), card_folder)
        Path(folder, CARD_FILE).write_text(card, encoding="utf-8", errors="surrogateescape", newline="\n")
        save(Path(folder), repo_id)
        before = _voices_in(text_on_hub(api, repo_id, CONFIG_FILE, revision=branch))
        after = _voices_in(Path(folder, CONFIG_FILE).read_text("utf-8"))
        # `upload_folder` would do this, but it opens pull requests only against main, and may make several commits.
        saved = sorted(file.name for file in Path(folder).iterdir())
        added = list(filter_repo_objects(saved, allow_patterns=allow_patterns, ignore_patterns=ignore_patterns))
        there = api.list_repo_files(repo_id, revision=branch) if delete_patterns else []
        deleted = set(filter_repo_objects(there, allow_patterns=delete_patterns)) - {*added, ".gitattributes"}
        operations: list[Any] = [CommitOperationDelete(name, is_folder=False) for name in sorted(deleted)]
        operations += [CommitOperationAdd(name, Path(folder, name)) for name in added]
        commit = api.create_commit(
            repo_id, operations, commit_message=commit_message, revision=branch, create_pr=create_pr
        )
    tell_of_history(url, before, after, branch)
    return commit.commit_url
