"""Choosing what to convert, and converting it."""

import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soxr
from tqdm import tqdm

from voicegrad_hub import VoiceGrad, VoiceGradError, VoiceGradWarning
from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.hub.voices import LearnedVoice

from . import judges
from .conditions import CHATTER, CONDITIONS, REAL_ROOM, through_a_real_room
from .material import Material, evenly, shuffled
from .verdicts import Judged, Panel, RealVoice

LIKENESS = frozenset({"similarity", "identity", "leak"})
FIGURES = LIKENESS | {"mos", "dnsmos", "cer", "mcd"}

_LIVE_RATE, _LIVE_BLOCK = 48_000, 480  # Hz, and samples
_LONGEST = 60  # seconds of a clip; the judges' memory grows with more
_CHATTERERS = 3

Voice = dict[str, float] | LearnedVoice | Judged  # a blend, a voice, or the reference to learn one from


class Request(NamedTuple):
    """How much one report converts, and into which voices."""

    targets: list[str]
    limit: int | None = None
    voices_per_clip: int = 1
    clips_per_voice: int = 2
    pictures: Path = Path()


class Trial(NamedTuple):
    source: Path
    speaker: str  # the source's
    target: str
    reading: Path | None = None  # the target's own, of the same sentence
    condition: str | None = None  # what the source is put through
    seed: int = 0  # the condition's
    language: str | None = None  # None is English, by the English recogniser


@dataclass
class Outcome:
    trial: Trial
    text: str | None
    source: Judged
    converted: Judged
    target: RealVoice  # without clips, if there is no real speech of it
    reading: Judged | None = None
    voice: str = "offered"  # or what else the target was
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def similarity(self) -> float:
        return float(self.converted.voice_print @ self.target.voice_print)

    @property
    def identity(self) -> float:
        return float(self.converted.embedding @ self.target.embedding)

    @property
    def leak(self) -> float:
        """How much more like the source the conversion is than the target's real speech is."""
        return float((self.converted.embedding - self.target.embedding) @ self.source.embedding)

    @property
    def mcd_and_lfc(self) -> tuple[float, float] | None:
        return judges.mcd_and_lfc(self.converted.cepstra, self.reading.cepstra) if self.reading else None


def parallel_trials(material: Material, request: Request) -> list[Trial]:
    """Sentences that two speakers read, which is to say two files of one name, in both directions."""
    speakers = {name: {file.stem: file for file in files} for name, files in material.speakers(material.split).items()}
    return [
        Trial(speakers[source][stem], source, target, speakers[target][stem])
        for source, target in permutations(speakers, 2)
        if target in request.targets
        for stem in shuffled(speakers[source].keys() & speakers[target].keys())[: request.limit]
    ]


def open_trials(speakers: Mapping[str, Sequence[Path]], request: Request, condition: str | None = None) -> list[Trial]:
    """Each clip into `voices_per_clip` of the voices other than its own, which take turns."""
    targets, count, trials = request.targets, request.voices_per_clip, []
    clips = [(speaker, file) for speaker, file in evenly(speakers) if set(targets) != {speaker}]
    for i, (speaker, file) in enumerate(clips[: request.limit]):
        turn = i * count % len(targets)
        others = [target for target in targets[turn:] + targets[:turn] if target != speaker]
        trials += [Trial(file, speaker, target, condition=condition, seed=i) for target in others[:count]]
    if not trials:
        raise VoiceGradError(f"The sources have no speaker other than the target, {targets[0]!r}.")
    return trials


class Evaluator:
    """Reads each clip, learns each voice and makes each conversion once, whichever reports ask for it.

    `figures` are those of FIGURES that may be measured. With `live`, each clip goes through a new stream.
    `settings` hold for every conversion whose report has none of its own.
    """

    def __init__(
        self,
        model: VoiceGrad,
        material: Material,
        panel: Panel,
        figures: Collection[str] = FIGURES,
        live: bool = False,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.material, self.panel, self.live = model, material, panel, live
        self.figures = frozenset(figures) - (set() if panel.verifier else {"identity", "leak"})
        self.settings, self.outcomes = dict(settings or {}), list[Outcome]()
        self._clips: dict[Path, Judged] = {}
        self._cut_short: set[Path] = set()
        self._real_voices: dict[str, RealVoice] = {}
        self._learned: dict[str, Any] = {}
        self._conversions: dict[tuple[str, object, str], Judged] = {}

    def row_name(self, folder: Path, detail: str) -> str:
        """A card has one row of each name."""
        return f"{'live, ' * self.live}{Path(os.path.abspath(folder)).name}, {detail}"

    def clip(self, file: Path) -> Judged:
        if file not in self._clips:
            if not (wave := read(file))[: _LONGEST * SAMPLE_RATE].any():
                raise VoiceGradError(f"Cannot measure {file}: it is silent.")
            if len(wave) > _LONGEST * SAMPLE_RATE:
                message = f"Only the first {_LONGEST} s of {file} are measured, without a transcript."
                warnings.warn(message, VoiceGradWarning, stacklevel=2)
                wave = wave[: _LONGEST * SAMPLE_RATE].copy()
                self._cut_short.add(file)
            self._clips[file] = Judged(wave, self.panel)
        return self._clips[file]

    def text(self, file: Path) -> str | None:
        """What is said in `clip(file)`, if that is known and CER is wanted."""
        self.clip(file)
        return self.material.text(file) if "cer" in self.figures and file not in self._cut_short else None

    def source(self, trial: Trial) -> Judged:
        wave = self.clip(trial.source).wave
        if trial.condition in (REAL_ROOM, CHATTER):
            chatter = self._chatter(trial) if trial.condition == CHATTER else []
            wave = through_a_real_room(wave, trial.seed, self.material.places, chatter)
        elif trial.condition:
            wave = CONDITIONS[trial.condition](wave, trial.seed)
        return Judged(wave, self.panel, trial.language)

    def _chatter(self, trial: Trial) -> list[Samples]:
        """A clip each of a few of the other speakers."""
        rng = np.random.default_rng(trial.seed)
        others = [files for name, files in self.material.strangers.items() if name != trial.speaker]
        chosen = [others[i] for i in rng.permutation(len(others))[:_CHATTERERS]]
        return [self.clip(files[rng.integers(len(files))]).wave for files in chosen]

    def real_voice(self, voice: str) -> RealVoice:
        if voice not in self._real_voices:
            files = self.material.real_clips(voice) if self.figures & LIKENESS else []
            self._real_voices[voice] = RealVoice([Judged(read(file), self.panel) for file in files])
        return self._real_voices[voice]

    def learned(self, reference: Judged) -> Any:
        if reference.digest not in self._learned:
            self._learned[reference.digest] = self.model.learn_voice((SAMPLE_RATE, reference.wave), people=1)
        return self._learned[reference.digest]

    def convert(self, source: Judged, voice: str | Voice, **settings: Any) -> Judged:
        """Into an offered voice, or another `Voice`."""
        which = voice.digest if isinstance(voice, Judged) else repr(voice) if isinstance(voice, dict) else voice
        key = source.digest, which, repr(sorted(settings.items()))
        if key not in self._conversions:
            speaker, seed = self.learned(voice) if isinstance(voice, Judged) else voice, source.seed
            if self.live:
                wave = self._streamed(source.wave, speaker, seed)
            else:
                wave = self.model.convert(
                    (SAMPLE_RATE, source.wave), speaker, seed=seed, progress=False, **settings
                ).audio
            self._conversions[key] = Judged(wave, self.panel, source.language)
        return self._conversions[key]

    def _streamed(self, wave: Samples, speaker: Any, seed: int) -> Samples:
        stream = self.model.stream(speaker, sample_rate=_LIVE_RATE, seed=seed)
        wide = soxr.resample(wave, SAMPLE_RATE, _LIVE_RATE)
        made = [stream.push(block) for block in np.split(wide, range(_LIVE_BLOCK, len(wide), _LIVE_BLOCK))]
        return soxr.resample(np.concatenate([*made, stream.flush()])[-len(wide) :], _LIVE_RATE, SAMPLE_RATE)

    def outcome(
        self,
        trial: Trial,
        voice: Voice | None = None,
        real: RealVoice | None = None,
        **settings: Any,
    ) -> Outcome:
        """`voice` is what to convert into and `real` what to compare with, where they are not the trial's target."""
        settings = settings or self.settings
        outcome = self.judged(trial, self.convert(self.source(trial), voice or trial.target, **settings), real)
        outcome.voice = "blend" if isinstance(voice, dict) else "learned or new" if voice else "offered"
        outcome.settings = settings
        return outcome

    def judged(self, trial: Trial, converted: Judged, real: RealVoice | None = None) -> Outcome:
        reading, target = self.clip(trial.reading) if trial.reading else None, real or self.real_voice(trial.target)
        self.outcomes.append(Outcome(trial, self.text(trial.source), self.source(trial), converted, target, reading))
        return self.outcomes[-1]

    def run(self, label: str, trials: list[Trial], **settings: Any) -> list[Outcome]:
        return [self.outcome(trial, **settings) for trial in tqdm(trials, label, leave=False, disable=None)]
