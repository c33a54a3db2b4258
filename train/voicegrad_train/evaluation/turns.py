"""Who speaks when, in conversations that are made from single speakers' clips."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from tqdm import tqdm

from voicegrad_hub import VoiceGradError
from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE, Samples
from voicegrad_hub.audio.speech_level import SPEECH_RMS, frame_power, standardise
from voicegrad_hub.support.text import table

from .figures import Report
from .learned import melodies, opening
from .trials import Evaluator, Request

ONE_SEX, BOTH_SEXES, THREE, FOUR = "two of one sex", "a man and a woman", "three people", "four people"

_FRAMES = SAMPLE_RATE / HOP  # in a second
_SHORTEST, _LONGEST = 2, 8  # seconds of a turn
_ROUNDS = 4  # turns of each person
_SLACK = 0.5  # seconds by which a turn's end may move, to fall between words
_SPEECH_DB = -20  # a frame that is further under the speech's level is a pause
_WOMEN_FROM = 160  # Hz of median F0; the corpus doesn't give its speakers' sex


def casts(pitches: Mapping[str, float]) -> Iterator[tuple[str, list[str]]]:
    """Kinds of conversation in turn, with who is in each, for ever. Those who have been in the fewest come first."""
    rng, parts = np.random.default_rng(0), dict.fromkeys(pitches, 0)
    for kind in cycle((ONE_SEX, BOTH_SEXES, ONE_SEX, THREE, ONE_SEX, FOUR)):
        queue = sorted(rng.permutation(list(parts)).tolist(), key=parts.__getitem__)
        sexes = [[name for name in queue if (pitches[name] >= _WOMEN_FROM) == woman] for woman in (False, True)]
        if kind == ONE_SEX:
            pairs = [names[:2] for names in sexes if len(names) > 1]
            cast = min(pairs, key=lambda pair: queue.index(pair[0]), default=[])
        elif kind == BOTH_SEXES:
            cast = [names[0] for names in sexes] if all(sexes) else []
        else:
            cast = queue[:size] if len(queue) >= (size := 3 if kind == THREE else 4) else []
        if cast:
            parts |= {name: parts[name] + 1 for name in cast}
            yield kind, cast


def _turns_of(speech: Samples, rng: np.random.Generator) -> Iterator[Samples]:
    """One person's speech in order, cut at quiet frames, with each turn at one level."""
    frames = np.resize(speech, (round(_ROUNDS * _LONGEST * _FRAMES), HOP))
    power, start = frame_power(frames.ravel()), 0
    for _ in range(_ROUNDS):
        first = start + round(rng.uniform(_SHORTEST, _LONGEST - 2 * _SLACK) * _FRAMES)
        end = first + int(np.argmin(power[first : first + int(2 * _SLACK * _FRAMES)]))
        yield standardise(frames[start:end].ravel())
        start = end


def conversation(speeches: Sequence[Samples], seed: int) -> tuple[Samples, np.ndarray]:
    """The sound, and who speaks in each of its frames. Nobody has two turns running."""
    rng, order = np.random.default_rng(seed), [-1]
    for _ in range(_ROUNDS):
        people = rng.permutation(len(speeches)).tolist()
        order += people[::-1] if people[0] == order[-1] else people
    speakers = [_turns_of(speech, rng) for speech in speeches]
    turns = [next(speakers[person]) for person in order[1:]]
    return np.concatenate(turns), np.repeat(order[1:], [len(turn) // HOP for turn in turns])


def frames_right(wave: Samples, truth: np.ndarray, turns: Sequence[tuple[float, float, int]]) -> tuple[int, int]:
    """The frames of speech that `turns` gives to the right person, by the best matching of people; and all of them."""
    times, found = (np.arange(len(truth)) + 0.5) / _FRAMES, np.full(len(truth), -1)
    for start, end, person in turns:
        found[(start <= times) & (times < end)] = person
    speech = frame_power(wave) >= SPEECH_RMS**2 * 10 ** (_SPEECH_DB / 10)
    counts, given = np.zeros((truth.max() + 1, found.max() + 1), int), speech & (found >= 0)
    np.add.at(counts, (truth[given], found[given]), 1)
    return int(counts[linear_sum_assignment(counts, maximize=True)].sum()), int(speech.sum())


def turns(evaluator: Evaluator, request: Request) -> Report:
    model: Any = evaluator.model
    people, pitches = evaluator.material.people, {name: each[0] for name, each in melodies(evaluator).items()}
    if len(pitches) < 2:
        raise VoiceGradError(f"A conversation needs two speakers in {evaluator.material.people_folder}.")
    found: dict[str, list[tuple[int, int, bool]]] = {kind: [] for kind in ("all", ONE_SEX, BOTH_SEXES, THREE, FOUR)}
    chosen = list(islice(casts(pitches), request.limit or len(pitches)))
    for seed, (kind, cast) in enumerate(tqdm(chosen, "turns", leave=False, disable=None)):
        wave, truth = conversation([opening(people[name], _ROUNDS * _LONGEST)[0] for name in cast], seed)
        right, spoken = frames_right(wave, truth, model.turns((SAMPLE_RATE, wave), people=len(cast)))
        counted = len({person for _, _, person in model.turns((SAMPLE_RATE, wave))}) == len(cast)
        for name in ("all", kind):
            found[name].append((right, spoken, counted))
    rows = []
    for name, results in found.items():
        if results:
            rights, spokens, counts = np.transpose(results)
            shares = rights.sum() / spokens.sum(), (rights / spokens).min()
            rows.append([name, str(len(results)), *(f"{100 * share:.1f}" for share in shares), str(counts.sum())])
    return Report(table(["turns", "conversations", "right person (%)", "worst (%)", "people counted right"], rows))
