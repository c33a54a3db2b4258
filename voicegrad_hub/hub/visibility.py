"""Who may see what is pushed. A real person's voice goes to a public repository only when that is asked for."""

import warnings
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, NamedTuple

from ..support.errors import CheckpointError, VoiceGradWarning

if TYPE_CHECKING:
    from huggingface_hub import HfApi, RepoUrl

Announce = Callable[[str, bool | None, list[str]], None]
"""Is told a repository's id, whether it is private if that is known, and the added voices that it will hold."""


class Contents(NamedTuple):
    """What decides whether a push is private by default."""

    added: list[str]  # the voices that were added to the model
    source: str | None  # the Hub id that the model was loaded from


def _is_private(api: "HfApi", repo_id: str, repo_type: str = "model") -> bool | None:
    """None if the Hub does not say."""
    from huggingface_hub.errors import HfHubHTTPError

    try:
        return api.repo_info(repo_id, repo_type=repo_type).private
    except HfHubHTTPError:
        return None


def _reason_for_privacy(api: "HfApi", contents: Contents) -> str | None:
    if contents.added:
        return f"the model has added voices ({', '.join(map(repr, contents.added))})"
    if contents.source and (private := _is_private(api, contents.source)) is not False:
        return f"the model is from {contents.source}, which {'is' if private else 'may be'} private"
    return None


def open_repository(
    api: "HfApi",
    repo_id: str,
    repo_type: str,
    private: bool | None,
    contents: Contents,
    announce: Announce | None,
    **settings: Any,
) -> "RepoUrl":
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


def tell_of_history(url: "RepoUrl", before: Collection[str], after: Collection[str], branch: str | None = None) -> None:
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
