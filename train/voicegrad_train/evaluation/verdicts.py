"""Some speech, and what the judges make of it."""

import hashlib
import json
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from voicegrad_hub.audio.mel import Samples
from voicegrad_hub.support.files import replacing

from . import judges
from .judges import Verifier


class Panel:
    """The judges of one run. None hears the same samples twice, and `folder` keeps their verdicts for later runs."""

    def __init__(self, folder: Path | None = None, verifier: Verifier | None = None) -> None:
        self.folder, self.verifier = folder, verifier
        self._verdicts: dict[str, Any] = {}

    def verdict(self, key: str, judge: Callable[[], Any]) -> Any:
        """What `judge` gives, which JSON must be able to hold. `key` names the samples and the method."""
        if key not in self._verdicts:
            self._verdicts[key] = self._stored(self.folder / key, judge) if self.folder else judge()
        return self._verdicts[key]

    @staticmethod
    def _stored(file: Path, judge: Callable[[], Any]) -> Any:
        try:
            return json.loads(file.read_text(encoding="utf-8"))
        except (FileNotFoundError, ValueError):
            verdict = judge()
        file.parent.mkdir(parents=True, exist_ok=True)
        with replacing(file) as partial:
            partial.write_text(json.dumps(verdict), encoding="utf-8")
        return verdict


class Judged:
    """A clip at 16 kHz. A judge is asked only when its verdict is read."""

    def __init__(self, wave: Samples, panel: Panel, language: str | None = None) -> None:
        self.wave, self.panel, self.language = wave, panel, language
        self.digest = hashlib.sha256(wave.tobytes()).hexdigest()[:32]
        self.seed = int(self.digest[:7], 16)  # for converting it, whichever report does

    def _verdict(self, method: str, judge: Callable[[Samples], Any]) -> Any:
        """A change to a judge needs a new name for its `method`, or stored verdicts would outlive it."""
        return self.panel.verdict(f"{self.digest}-{method}", lambda: judge(self.wave))

    @property
    def mos(self) -> float:
        return float(self._verdict("mos", judges.mos))

    @property
    def dnsmos(self) -> float:
        return float(self._verdict("dnsmos", judges.dnsmos))

    @property
    def heard(self) -> str:
        if language := self.language:
            return str(self._verdict(f"transcribe_in-{language}", lambda wave: judges.transcribe_in(wave, language)))
        return str(self._verdict("transcribe", judges.transcribe))

    @property
    def voice_print(self) -> np.ndarray:
        """Resemblyzer's embedding."""
        return np.array(self._verdict("voice_print", lambda wave: judges.voice_print([wave]).tolist()))

    @property
    def embedding(self) -> np.ndarray:
        """The verifier's."""
        verifier = self.panel.verifier
        assert verifier, "identity and leak are asked for only with a verifier"
        return np.array(self._verdict(f"verifier-{verifier.digest}", lambda wave: verifier.embed(wave).tolist()))

    @cached_property
    def cepstra(self) -> tuple[np.ndarray, np.ndarray]:
        cepstra, f0 = self._verdict("cepstra", lambda wave: [each.tolist() for each in judges.cepstra(wave)])
        return np.array(cepstra), np.array(f0)

    def in_tune_with(self, source: "Judged", any_octave: bool = False) -> list[int]:
        name = f"in_{'key' if any_octave else 'tune'}-{source.digest}"
        return list(self._verdict(name, lambda wave: judges.in_tune(source.wave, wave, any_octave)))

    @property
    def melody(self) -> tuple[float, float] | None:
        found = self._verdict("melody", judges.melody)
        return (found[0], found[1]) if found else None


def _direction(vectors: list[np.ndarray]) -> np.ndarray:
    mean = np.mean(vectors, axis=0)
    return mean / np.linalg.norm(mean)


class RealVoice:
    """A speaker as their real clips have them: the means of those clips' embeddings, of unit length."""

    def __init__(self, clips: Sequence[Judged]) -> None:
        self.clips = clips

    @cached_property
    def voice_print(self) -> np.ndarray:
        return _direction([clip.voice_print for clip in self.clips])

    @cached_property
    def embedding(self) -> np.ndarray:
        return _direction([clip.embedding for clip in self.clips])
