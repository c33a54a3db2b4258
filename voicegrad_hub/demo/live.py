"""The Live tab: the static page in a frame. It converts in the visitor's browser, so no sound reaches the server."""

import html
import threading
from concurrent.futures import Future
from pathlib import Path
from urllib.parse import quote, urlencode

from starlette.routing import Mount
from starlette.staticfiles import StaticFiles

from .. import VoiceGradError
from ..export.cache import export_folder, export_into

PATH = "/voicegrad/live"


class LivePage:
    def __init__(self, checkpoint: Path) -> None:
        """Unless the checkpoint's export is cached, it is made in the background."""
        folder = export_folder(checkpoint)
        self.route = Mount(PATH, StaticFiles(directory=folder, html=True, check_dir=False))
        self.ready: Future[bool] = Future()
        threading.Thread(target=self._prepare, args=(checkpoint, folder), name="voicegrad-export", daemon=True).start()

    def _prepare(self, checkpoint: Path, folder: Path) -> None:
        try:
            export_into(checkpoint, folder)
        except (VoiceGradError, OSError) as error:
            print(f"The Live tab is unavailable. {error}", flush=True)
        finally:
            self.ready.set_result(folder.is_dir())


def frame(root: str, voice: str | None, own: tuple[str, Path] | None) -> str:
    """The HTML of the frame, for a server at the URL `root`.

    It starts on the offered `voice`, or else on the visitor's `own`: a name, and the file of the graph's `voice` input.
    """
    given = {"voice": voice} if voice else {}
    if own:
        given |= {"name": own[0], "own": f"{root}/gradio_api/file={quote(own[1].as_posix())}"}
    address = html.escape(f"{root}{PATH}/#{urlencode({**given, 'embedded': 1})}")
    return f'<iframe id="live-page" title="Live conversion" src="{address}" allow="microphone; autoplay"></iframe>'
