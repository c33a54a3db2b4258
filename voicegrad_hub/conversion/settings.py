"""A conversion's settings: their defaults, and the ranges in which a checkpoint works."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..audio.mel import SAMPLE_RATE
from ..hub.voices import LearnedVoice
from ..networks.config import Capabilities
from ..networks.denoiser import SIGMA_MAX, SIGMA_MIN
from ..networks.models import PAPER_SCHEDULES
from ..sampling import samplers
from ..sampling.schedules import CosineSchedule, GeometricSchedule, Schedule
from ..support.errors import VoiceGradError
from ..support.text import spelt_as_in
from .output_rate import HIGHEST_RATE, LOWEST_RATE

Speaker = str | LearnedVoice | Mapping[str, float] | Mapping[str | LearnedVoice, float]

# Each sampler's function, and the settings that it takes, with their defaults. The last two rows are the paper's.
_SAMPLERS: dict[str, tuple[Any, dict[str, Any]]] = {
    "fast": (samplers.few_step, {"start_level": 20, "steps": 1, "temperature": 0.0}),
    "dpm": (samplers.reverse_diffusion, {"start_level": 11, "variance": "beta", "temperature": 1.0}),
    "dsm": (samplers.annealed_langevin, {"start_level": 4, "steps": 32, "step_size": 1e-5, "temperature": 1.0}),
}


@dataclass(frozen=True)
class Settings:
    sampler: str
    schedule: Schedule
    arguments: dict[str, Any]
    shares: dict[int | LearnedVoice, float]  # of each voice; an offered one is known by its number
    bnf: bool
    guidance: float
    intonation: str | None  # None is "source" for speech, and moves a song by whole octaves
    pitch_shift: float
    formant_shift: float
    seed: int | None
    sample_rate: int

    @property
    def updates_per_level(self) -> int:
        return int(self.arguments["steps"]) if self.sampler == "dsm" else 1

    @property
    def updates(self) -> int:
        start = int(self.arguments["start_level"])
        levels = {"fast": self.arguments.get("steps"), "dpm": start, "dsm": self.schedule.levels - start + 1}
        return self.updates_per_level * (levels[self.sampler] or 0)

    @property
    def from_pure_noise(self) -> bool:
        """Whether the `fast` sampler takes one step from the top, which gives the acoustic model's prediction."""
        level = self.arguments["start_level"]
        return self.updates == 1 and self.schedule.noise(level) >= SIGMA_MAX * self.schedule.signal(level)

    def generator(self) -> torch.Generator:
        return generator_of(self.seed)

    def sample(self, score: samplers.Score, x: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
        yield from _SAMPLERS[self.sampler][0](score, x, self.schedule, generator=generator, **self.arguments)


def number(name: str, value: Any, low: float, high: float, whole: bool = False) -> Any:
    kind: type = numbers.Integral if whole else numbers.Real
    right_kind = isinstance(value, kind) and not isinstance(value, bool)
    if not (right_kind and low <= value <= high):
        raise VoiceGradError(f"{name} must be a {'whole ' * whole}number from {low} to {high}, not {value!r}.")
    return int(value) if whole else float(value)


def seed_of(seed: object) -> int | None:
    return None if seed is None else int(number("seed", seed, 0, 2**63 - 1, whole=True))


def generator_of(seed: int | None) -> torch.Generator:
    """Without a seed, PyTorch's global generator picks one."""
    return torch.Generator().manual_seed(int(torch.randint(2**62, ())) if seed is None else seed)


def _choice(name: str, value: object, choices: list[Any], scope: str = "") -> None:
    if value not in choices:
        raise VoiceGradError(f"{name} must be {' or '.join(map(repr, choices))}{scope}, not {value!r}.")


def shares_of(speaker: Speaker, known: list[str]) -> dict[int | LearnedVoice, float]:
    """Those above 0, which add up to 1. The offered voices come first, in their order."""
    shares: dict[Any, float] = {}
    for given, share in speaker.items() if isinstance(speaker, Mapping) else [(speaker, 1.0)]:
        name = given if isinstance(given, LearnedVoice) else spelt_as_in(str(given), known)
        if name not in known and not isinstance(name, LearnedVoice):
            raise VoiceGradError(f"Unknown voice {name!r}. The voices are: {', '.join(known)}.")
        shares[name] = shares.get(name, 0) + number(f"The share of {name!r}", share, 0, 1_000_000)
    if not (total := sum(shares.values())):
        raise VoiceGradError("A blend needs at least one voice with a share above 0.")
    offered: dict[Any, float] = {row: shares[name] for row, name in enumerate(known) if name in shares}
    others = {voice: share for voice, share in shares.items() if isinstance(voice, LearnedVoice)}
    return {voice: share / total for voice, share in (offered | others).items() if share}


def _schedule(schedule: Schedule | None, sampler: str, fixed: bool) -> Schedule:
    default = PAPER_SCHEDULES["dsm" if sampler == "dsm" else "dpm"]
    if schedule is None:
        return default
    if type(schedule) is not type(default):
        raise VoiceGradError(
            f"schedule must be a {type(default).__name__} for the {sampler} sampler, not {schedule!r}."
        )
    if fixed:
        _choice("schedule", schedule, [default], " for this checkpoint")
    number("The schedule's levels", schedule.levels, 2, 1000, whole=True)
    if isinstance(schedule, GeometricSchedule):
        number("sigma_min", schedule.sigma_min, SIGMA_MIN, SIGMA_MAX)
        number("sigma_max", schedule.sigma_max, schedule.sigma_min, SIGMA_MAX)
    elif isinstance(schedule, CosineSchedule):
        number("offset", schedule.offset, 0, 1)
        number("max_beta", schedule.max_beta, 0.01, 0.9999)
        if schedule.noise(1) < SIGMA_MIN:
            raise VoiceGradError(
                f"The schedule's first level has noise {schedule.noise(1):.2g}, and the network was trained "
                f"from {SIGMA_MIN} up. Use fewer levels or a larger offset."
            )
    return schedule


def resolve(
    capabilities: Capabilities,
    speakers: list[str],
    speaker: Speaker,
    *,
    sampler: str | None = None,
    start_level: int | None = None,
    bnf: bool | None = None,
    steps: int | None = None,
    step_size: float | None = None,
    variance: str | None = None,
    schedule: Schedule | None = None,
    temperature: float | None = None,
    guidance: float = 1.0,
    intonation: str | None = None,
    pitch_shift: float = 0.0,
    formant_shift: float = 0.0,
    seed: int | None = None,
    sample_rate: int = SAMPLE_RATE,
) -> Settings:
    """Fill in the defaults, and refuse what would not work. `VoiceGrad.convert` describes the arguments."""
    shares = shares_of(speaker, speakers)
    offered, fixed = list(capabilities.samplers), capabilities.one_variant
    scope = " for this checkpoint" if fixed else ""
    sampler = offered[0] if sampler is None else sampler
    _choice("sampler", sampler, offered, scope)
    for_sampler = f" for the {sampler} sampler"
    schedule = _schedule(schedule, sampler, fixed)

    modes = [True] if sampler == "fast" else list(capabilities.bnf)
    bnf = modes[0] if bnf is None else bnf
    _choice("bnf", bnf, modes, scope or for_sampler)

    arguments = dict(_SAMPLERS[sampler][1])
    if sampler == "fast":
        arguments["start_level"] = schedule.levels
    given = {
        "start_level": start_level,
        "steps": steps,
        "step_size": step_size,
        "variance": variance,
        "temperature": temperature,
    }
    for name, value in given.items():
        if value is not None:
            if name not in arguments:
                raise VoiceGradError(f"The {sampler} sampler has no {name}; it takes {', '.join(arguments)}.")
            arguments[name] = value
    start = arguments["start_level"] = number(
        "start_level" + for_sampler, arguments["start_level"], 1, schedule.levels, True
    )
    arguments["temperature"] = number("temperature", arguments["temperature"], 0, 2)
    if "steps" in arguments:
        arguments["steps"] = number(
            "steps" + for_sampler, arguments["steps"], 1, start if sampler == "fast" else 1000, True
        )
    if "variance" in arguments:
        _choice("variance", arguments["variance"], ["beta", "posterior"])
    if isinstance(schedule, GeometricSchedule):  # beyond σ_L², a step overshoots the clean mel
        arguments["step_size"] = number("step_size", arguments["step_size"], 1e-12, schedule.sigma_min**2)

    guidance, pitch_shift = number("guidance", guidance, 0, 3), number("pitch_shift", pitch_shift, -12, 12)
    formant_shift = number("formant_shift", formant_shift, -4, 4)
    if fixed:
        _choice("guidance", guidance, [1], scope)
    # The paper's algorithms are given no pitch: they choose it, as the target would.
    if intonation is not None:
        melodies = ["source", "target", "exact"] if sampler == "fast" else ["target"]
        _choice("intonation", intonation, melodies, for_sampler)
    if sampler != "fast":
        _choice("pitch_shift", pitch_shift, [0], for_sampler)
    seed = seed_of(seed)
    rate = number("sample_rate", sample_rate, LOWEST_RATE, HIGHEST_RATE, whole=True)
    return Settings(
        sampler, schedule, arguments, shares, bool(bnf), guidance, intonation, pitch_shift, formant_shift, seed, rate
    )
