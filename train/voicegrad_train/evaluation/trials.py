"""Converting a corpus's held-out speech, and judging the results."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import soxr
from tqdm import tqdm

from voicegrad_hub import VoiceGrad, VoiceGradError
from voicegrad_hub.audio.decoding.reading import find_recordings, read
from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.networks.config import Figures
from voicegrad_hub.networks.waveform.top_band import FULL_RATE

from ..corpus.places import Places
from ..corpus.speakers import find_speakers
from ..corpus.transcripts import read_transcripts
from . import judges
from .conditions import CONDITIONS, REAL_ROOM, through_a_real_room
from .verdicts import Judged, Panel, RealVoice

_REFERENCE_CLIPS = 20
_BLOCK = FULL_RATE // 100  # samples

Item = TypeVar("Item")


class Trial(NamedTuple):
    source: Path
    target: str
    reading: Path | None = None  # the target's own, of the same sentence
    condition: str | None = None  # which of CONDITIONS the source is put through
    seed: int = 0  # the condition's
    language: str | None = None  # None is English, by the English recogniser


@dataclass
class Outcome:
    trial: Trial
    text: str | None
    source: Judged
    converted: Judged
    target: RealVoice
    mcd_and_lfc: tuple[float, float] | None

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


def mean(outcomes: list[Outcome], figure: str) -> float:
    """Of an attribute such as "converted.mos". No other judge is asked."""
    return float(np.mean([attrgetter(figure)(each) for each in outcomes]))


def cer_added_and_source(outcomes: list[Outcome]) -> tuple[float, float] | tuple[None, None]:
    if not (read_out := [each for each in outcomes if each.text]):
        return None, None
    texts = [each.text or "" for each in read_out]
    rate = judges.capped_error_rate if read_out[0].trial.language else judges.character_error_rate
    source = rate(texts, [each.source.heard for each in read_out])
    return rate(texts, [each.converted.heard for each in read_out]) - source, source


def mean_mcd_and_lfc(outcomes: list[Outcome]) -> tuple[float, float] | tuple[None, None]:
    if not (parallel := [each.mcd_and_lfc for each in outcomes if each.mcd_and_lfc]):
        return None, None
    mcd, lfc = np.mean(parallel, axis=0).tolist()
    return mcd, lfc


def summarise(name: str, outcomes: list[Outcome], second_opinion: bool = True) -> Figures:
    verified = outcomes[0].converted.panel.verifier
    return Figures(
        name,
        len(outcomes),
        mean(outcomes, "converted.mos"),
        mean(outcomes, "source.mos"),
        mean(outcomes, "similarity"),
        mean(outcomes, "converted.dnsmos") if second_opinion else None,
        mean(outcomes, "source.dnsmos") if second_opinion else None,
        *cer_added_and_source(outcomes),
        *mean_mcd_and_lfc(outcomes),
        mean(outcomes, "identity") if verified else None,
        mean(outcomes, "leak") if verified else None,
    )


class Evaluator:
    def __init__(
        self,
        model: VoiceGrad,
        corpus: Path,
        references: Sequence[Path],
        limit: int | None = None,
        split: str = "test",
        panel: Panel | None = None,
        live: bool = False,
    ) -> None:
        """`references` hold a folder of real speech for each voice; the first that has a voice is used.

        With `live`, each clip goes through a new stream, at 48 kHz and 10 ms at a time.
        """
        self.model, self.corpus, self.references, self.limit = model, corpus, references, limit
        self.split, self.panel, self.live = split, panel or Panel(), live
        self._real: dict[tuple[Path, str | None, int], Judged] = {}
        self._prints: dict[str, RealVoice] = {}
        self.texts = read_transcripts(corpus)

    @cached_property
    def places(self) -> Places:
        return Places.under(self.corpus, f"{self.split}-rooms", f"{self.split}-noise")

    def speakers(self, folder: str) -> dict[str, list[Path]]:
        return find_speakers(self.corpus / folder)

    def some(self, items: list[Item]) -> list[Item]:
        """At most `limit`, spread over them all."""
        return items[:: -(-len(items) // self.limit)] if self.limit and items else items

    def parallel_trials(self, split: str, targets: list[str]) -> list[Trial]:
        """Every sentence that two speakers read, which is to say two files of one name, in both directions."""
        speakers = {name: {file.stem: file for file in files} for name, files in self.speakers(split).items()}
        return [
            Trial(speakers[source][stem], target, speakers[target][stem])
            for source, target in permutations(speakers, 2)
            if target in targets
            for stem in sorted(speakers[source].keys() & speakers[target].keys())[: self.limit]
        ]

    def open_trials(self, split: str, targets: list[str], per_clip: int, condition: str | None = None) -> list[Trial]:
        """Every clip into `per_clip` of the voices other than its own, which take turns."""
        clips = [(name, file) for name, files in self.speakers(split).items() for file in files]
        trials = []
        for i, (speaker, file) in enumerate(self.some(clips)):
            turn = i * per_clip % len(targets)
            others = [target for target in targets[turn:] + targets[:turn] if target != speaker]
            trials += [Trial(file, target, condition=condition, seed=i) for target in others[:per_clip]]
        return trials

    def real(self, file: Path, condition: str | None = None, seed: int = 0, language: str | None = None) -> Judged:
        key = file, condition, seed
        if key not in self._real:
            wave = read(file)
            if condition == REAL_ROOM:
                wave = through_a_real_room(wave, seed, self.places)
            elif condition:
                wave = CONDITIONS[condition](wave, seed)
            self._real[key] = Judged(wave, self.panel, language)
        return self._real[key]

    def real_voice(self, waves: list[Samples]) -> RealVoice:
        return RealVoice([Judged(wave, self.panel) for wave in waves])

    def _print(self, voice: str) -> RealVoice:
        if voice not in self._prints:
            if not (files := next(filter(None, (find_recordings(each / voice) for each in self.references)), None)):
                raise VoiceGradError(f"Similarity needs real recordings of {voice!r} in {self.references[0] / voice}.")
            spread = np.unique(
                np.linspace(0, len(files) - 1, _REFERENCE_CLIPS).round().astype(int)
            )  # over every session
            self._prints[voice] = self.real_voice([read(files[i]) for i in spread])
        return self._prints[voice]

    def _convert(self, wave: Samples, **settings: Any) -> Samples:
        if not self.live:
            return self.model.convert((SAMPLE_RATE, wave), progress=False, **settings).audio
        stream, wide = self.model.stream(sample_rate=FULL_RATE, **settings), soxr.resample(wave, SAMPLE_RATE, FULL_RATE)
        made = [stream.push(block) for block in np.split(wide, range(_BLOCK, len(wide), _BLOCK))]
        return soxr.resample(np.concatenate([*made, stream.flush()])[-len(wide) :], FULL_RATE, SAMPLE_RATE)

    def run(self, label: str, trials: list[Trial], likeness: RealVoice | None = None, **settings: Any) -> list[Outcome]:
        """`likeness` is the voice print to compare with, where it is not that of a trial's target."""
        outcomes = []
        for seed, trial in enumerate(tqdm(trials, label, leave=False, disable=None)):
            source = self.real(trial.source, trial.condition, trial.seed, trial.language)
            audio = self._convert(source.wave, **{"speaker": trial.target, "seed": seed, **settings})
            converted = Judged(audio, self.panel, trial.language)
            wanted = self._print(trial.target) if likeness is None else likeness
            distance = (
                judges.mcd_and_lfc(converted.cepstra, self.real(trial.reading).cepstra) if trial.reading else None
            )
            outcomes.append(Outcome(trial, self.texts.get(trial.source), source, converted, wanted, distance))
        return outcomes
