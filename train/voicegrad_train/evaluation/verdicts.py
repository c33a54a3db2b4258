"""Some speech, and what the judges make of it."""

import hashlib
import json
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from voicegrad_hub.audio.mel import Samples
from voicegrad_hub.support.files import replacing

from . import judges


class Judged:
    """Each judge is asked once, and only if its verdict is wanted. `folder` keeps verdicts by a hash of the samples."""

    def __init__(self, wave: Samples, language: str | None = None, folder: Path | None = None) -> None:
        self.wave, self.language, self.folder = wave, language, folder

    def _verdict(self, judge: Callable[..., Any], *arguments: str) -> Any:
        if self.folder is None:
            return judge(self.wave, *arguments)
        file = self.folder / "-".join(
            [hashlib.sha256(self.wave.tobytes()).hexdigest()[:32], judge.__name__, *arguments]
        )
        if not file.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            with replacing(file) as partial:
                partial.write_text(json.dumps(judge(self.wave, *arguments)), encoding="utf-8")
        return json.loads(file.read_text(encoding="utf-8"))

    @cached_property
    def mos(self) -> float:
        return float(self._verdict(judges.mos))

    @cached_property
    def dnsmos(self) -> float:
        return float(self._verdict(judges.dnsmos))

    @cached_property
    def heard(self) -> str:
        return str(
            self._verdict(judges.transcribe_in, self.language) if self.language else self._verdict(judges.transcribe)
        )

    @cached_property
    def cepstra(self) -> tuple[np.ndarray, np.ndarray]:
        return judges.cepstra(self.wave)
