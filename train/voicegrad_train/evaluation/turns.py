"""Who speaks when, and what follows from it, in conversations that are made from single speakers' clips."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment

from voicegrad_hub import VoiceGrad, VoiceGradError, VoiceGradWarning
from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE, Samples
from voicegrad_hub.audio.speech_level import SPEECH_RMS, frame_power, standardise
from voicegrad_hub.conversion.people import MOST_PEOPLE
from voicegrad_hub.support.text import table

from . import judges
from .conditions import shouted
from .figures import Report
from .learned import melodies, opening
from .trials import Evaluator, Request

_FRAMES = SAMPLE_RATE / HOP  # in a second
_WORD, _SPEECH = 0.45, 24  # seconds: of an interjection, and that a speaker needs
_PAUSE_DB = -20  # a frame that is further under the speech's level is a pause


def _speaking(wave: Samples) -> np.ndarray:
    return frame_power(wave) >= SPEECH_RMS**2 * 10 ** (_PAUSE_DB / 10)


def turns_of(speech: Samples, *lengths: float) -> Iterator[Samples]:
    """One person's speech in order, cut into turns of these seconds, each at one level."""
    ends = np.round(np.cumsum([0, *lengths]) * _FRAMES).astype(int) * HOP
    return map(standardise, np.split(np.resize(speech, ends[-1]), ends[1:-1]))


def joined(turns: Sequence[Samples], pause: float) -> tuple[Samples, np.ndarray]:
    """The turns with `pause` seconds after each, and each frame's turn."""
    padded = [np.pad(turn, (0, round(pause * _FRAMES) * HOP)) for turn in turns]
    return np.concatenate(padded), np.repeat(range(len(turns)), [len(turn) // HOP for turn in padded])


def share_right(wave: Samples, truth: np.ndarray, turns: Sequence[tuple[float, float, int]]) -> float:
    """Of the frames of speech, those that `turns` gives to the right person, by the best matching of people."""
    times, found = (np.arange(len(truth)) + 0.5) / _FRAMES, np.full(len(truth), -1)
    for start, end, person in turns:
        found[(start <= times) & (times < end)] = person
    counts, given = np.zeros((truth.max() + 1, found.max() + 1), int), _speaking(wave) & (found >= 0)
    np.add.at(counts, (truth[given], found[given]), 1)
    return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / _speaking(wave).sum())


def meeting(speeches: Sequence[Samples], rng: Generator) -> tuple[Samples, np.ndarray]:
    """Two turns of 6 s by each person; and who speaks in each frame."""
    people, own = np.r_[: len(speeches), rng.permutation(len(speeches))], [turns_of(each, 6, 6) for each in speeches]
    wave, turn = joined([next(own[person]) for person in people], rng.uniform(0, 0.5))
    return wave, people[turn]


def interjection(host: Samples, guest: Samples, rng: Generator) -> tuple[Samples, np.ndarray]:
    """The host, the guest's word, the host and the guest, as turns 0 to 3."""
    (before, after), (answer, *words) = turns_of(host, 5, 5), turns_of(guest, 6, 3)
    frames, size = words[0].reshape(-1, HOP), round(_WORD * _FRAMES)
    full = np.convolve(_speaking(words[0]), np.ones(size), "valid")
    word = standardise(frames[rng.choice(np.flatnonzero(full >= 0.9 * full.max())) :][:size].ravel())
    return joined([before, word * np.hanning(len(word)).astype(np.float32) ** 0.3, after, answer], 0.25)


def _converted_shares(model: VoiceGrad, wave: Samples, turn: np.ndarray) -> list[float]:
    """Whether the guest's word is converted, and the share of the host's speech that is. A refusal converts none."""
    try:
        made = model.convert((SAMPLE_RATE, wave), [None, model.speakers[0]], seed=0, progress=False).audio
    except VoiceGradError:
        made = wave
    changed, speech = frame_power(made - wave) > 0, _speaking(wave)
    return [float(changed[speech & (turn == 1)].mean() > 0.9), changed[speech & (turn % 2 == 0)].mean()]


def _pitches(model: VoiceGrad, turns: Sequence[Samples]) -> np.ndarray:
    """Each turn's median in semitones, when they are converted as one recording."""
    wave, turn = joined(turns, 0.4)
    made = model.convert((SAMPLE_RATE, wave), model.speakers[0], seed=0, progress=False).audio.reshape(-1, HOP)
    return 12 * np.log2([(judges.melody(made[turn == i].ravel()) or (np.nan,))[0] for i in range(len(turns))])


def turns(evaluator: Evaluator, request: Request) -> Report:
    """`request.limit` counts the conversations of each kind."""
    model, people, rng = evaluator.model, evaluator.material.people, np.random.default_rng(0)
    by_pitch = sorted(pitches := melodies(evaluator), key=pitches.__getitem__)
    if len(speeches := [opening(people[name], _SPEECH)[0] for name in by_pitch]) < 2:
        raise VoiceGradError(f"A conversation needs two speakers in {evaluator.material.people_folder}.")
    results, order, half = [], rng.permutation(len(speeches)), len(speeches) // 2
    with warnings.catch_warnings(action="ignore", category=VoiceGradWarning):
        for number in range(request.limit or len(speeches)):
            own = order[number % len(order)]
            one, others = speeches[own], [speeches[i] for i in rng.permutation(order[order != own])]
            cast = [one, *others][: number % MOST_PEOPLE + 1]
            wave, truth = meeting(cast, rng)
            found = model.turns((SAMPLE_RATE, wave))
            row = [len({turn[2] for turn in found}) == len(cast), share_right(wave, truth, found)]
            row += _converted_shares(model, *interjection(one, others[0], rng))
            calm, loud = turns_of(one, 5, 5)
            row.append(np.diff(_pitches(model, [calm, shouted(loud)]))[0] >= 4.5)
            low, high = speeches[rng.integers(half)], speeches[-1 - rng.integers(half)]
            pairs = zip(*(turns_of(each, *rng.uniform(3, 9, 2)) for each in (high, low)), strict=True)
            talk = [turn for pair in pairs for turn in pair]
            row.append(np.nanmax(np.abs(_pitches(model, talk) - [_pitches(model, [turn])[0] for turn in talk])) <= 1.5)
            results.append(row)
    names = (
        "meetings whose people are counted right",
        "their speech that goes to the right person",
        "a guest's single words that are converted",
        "the host's speech that is converted with them",
        "shouts that keep half their rise of nine semitones",
        "dialogues whose every turn is within 1.5 semitones of its pitch alone",
    )
    shares = zip(names, np.mean(results, axis=0), strict=True)
    rows = [[name, str(len(results)), f"{100 * share:.1f}"] for name, share in shares]
    return Report(table(["turns", "conversations", "%"], rows))
