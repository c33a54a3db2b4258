"""A recipe's stages. Each kind has the settings of `Stage`, and may have more of its own."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

from voicegrad_hub.support.errors import VoiceGradError, VoiceGradWarning
from voicegrad_hub.support.strict_tables import at_least

Kind = Literal[
    "tracker",
    "encoder",
    "score",
    "speaker",
    "conversion",
    "second_pass",
    "cleaner",
    "separator",
    "diarizer",
    "annealer",
    "kernel",
    "vocoder",
    "adversarial",
    "top_band",
    "listener",
    "talker",
    "live",
]
# The kinds that read no features, which take long to compute.
FROM_WAVES = frozenset({"separator", "diarizer", "kernel"})
_MISLEADING = ("rewind", "readouts", "imitate", "plain", "words_weight", "likeness_weight")  # in another kind of stage


@dataclass(frozen=True)
class Stage:
    name: str
    kind: Kind
    steps: int = at_least(1)
    batch: int = at_least(1, 16)  # for each process
    frames: int = at_least(16, 96)
    optimiser: Literal["muon", "adamw", "adam"] = "muon"
    learning_rate: float = at_least(0, 2e-3)
    weight_decay: float = at_least(0, 0.05)  # not for "adam"
    warmup: int = at_least(0, 50)  # steps
    cooldown: float = at_least(0, 0.5, 1)  # the share of the steps over which the learning rate falls to nothing
    clip: float = at_least(0, 1.0)  # on the gradient's norm; 0 for none
    average: float = at_least(0, 0.99, 1)  # the decay of the weights' moving average, which is the result
    background: float = at_least(0, 0.2, 1)  # the share of examples from background speakers

    def pace(self, part: str) -> float:
        """A part's learning rate over the stage's."""
        return 1.0

    @staticmethod
    def variant(table: Mapping[str, Any]) -> tuple[type, Mapping[str, Any]]:
        """A table's class, and its own keys. Formats 1 and 2 let any kind have any key, and wrote them all in a run."""
        own = _CLASSES.get(str(table.get("kind")), Stage)
        defaults = {field.name: field.default for each in _CLASSES.values() for field in fields(each)}
        foreign = defaults.keys() - {field.name for field in fields(own)}
        for key in (key for key in table if key in foreign and table[key] != defaults[key]):
            *others, last = (kind for kind, each in _CLASSES.items() if hasattr(each, key))
            kinds = f"{', '.join(others)} and {last}" if others else last
            message = f"in stage {table.get('name')!r}, {key} is only for {kinds} stages"
            if key in _MISLEADING:
                raise VoiceGradError(message)
            warnings.warn(f"Ignored: {message}.", VoiceGradWarning, stacklevel=2)
        return own, {key: value for key, value in table.items() if key not in foreign}


@dataclass(frozen=True)
class AcousticStage(Stage):
    """What the kinds that train the acoustic model share."""

    envelope: float = at_least(0, 0.0)  # the weight of the spectral envelope's error, beside that of each band
    without_pitch: float = at_least(0, 0.25, 1)  # the share of a batch
    revoiced: float = at_least(0, 0.0, 1)  # the share of the examples whose content is of a copy in another voice
    revoiced_copies: int = at_least(1, 2, 64)  # of each clip of a voice
    revoiced_background: float = at_least(0, 0.0, 1)  # the share of the background's clips that have a copy too
    revoiced_like: str | None = None  # an earlier stage whose copies to use, in place of making new ones
    sessions_from: int = at_least(0, 0)  # the step from which a voice's other sessions are told apart from its own


@dataclass(frozen=True)
class EncoderStage(AcousticStage):
    rewind: float = at_least(0, 0.0, 1)  # how far the score network is first taken back to the run's first weights
    readouts: bool = False  # each voice first gets a linear correction; no later stage should change the network


@dataclass(frozen=True)
class ScoreStage(EncoderStage):
    without_content: float = at_least(0, 0.3, 1)  # the share of a batch with neither pitch nor content
    # For the rows without pitch or content: the share whose noise is partly a difference between speakers,
    speaker_noise: float = at_least(0, 0.6, 1)
    typical: float = at_least(0, 0.0, 1)  # and how far their mels are drawn to the acoustic model's own
    distilled: float = at_least(0, 0.0, 1)  # the share without content that lead from a recording to its conversion
    first_view: bool = False  # a U-Net takes the BNF of that one alone, and not of any


@dataclass(frozen=True)
class PerceptualStage(Stage):
    """What the kinds that learn from their own rendered conversions share."""

    conversions: int = at_least(1, 10)  # in a step
    words_weight: float = at_least(0, 0.0)
    likeness_weight: float = at_least(0, 0.0)


@dataclass(frozen=True)
class ConversionStage(PerceptualStage, AcousticStage):
    drift_weight: float = at_least(0, 30.0)  # of the distance from the mels that the network gave before this stage


@dataclass(frozen=True)
class SeparatorStage(Stage):
    chatter: float = at_least(0, 0.0, 1)  # the share of the examples with other people talking behind the voice


@dataclass(frozen=True)
class KernelStage(Stage):
    """It is solved in closed form, so no optimiser's settings apply. Its `steps` are rounds of k-means."""

    seconds: float = at_least(2, 300.0, 600)  # of each voice's speech, at most


@dataclass(frozen=True)
class ListenerStage(Stage):
    imitate: bool = False  # the causal networks first take the weights of their offline twins
    plain: bool = False  # those twins are given each clip as it is, and not its first view
    chatter: float = at_least(0, 0.0, 1)  # the share of the examples with other people talking behind the voice
    music: float = at_least(0, 0.0, 1)  # and with music


@dataclass(frozen=True)
class TalkerStage(ListenerStage):
    lent: float = at_least(0, 0.55, 1)  # the share of the source's formant movements in the mel to imitate


@dataclass(frozen=True)
class LiveStage(PerceptualStage, TalkerStage):
    """The stream's encoder and decoder together."""


@dataclass(frozen=True)
class DiscriminatorStage(Stage):
    discriminator_pace: float = at_least(0, 1.0)  # their learning rate over the stage's

    def pace(self, part: str) -> float:
        return self.discriminator_pace if part == "discriminators" else 1.0


@dataclass(frozen=True)
class VocoderStage(Stage):
    repulsion: float = at_least(0, 1.0, 1)  # the reward for differing from a twin with other noise


@dataclass(frozen=True)
class AdversarialStage(DiscriminatorStage, VocoderStage):
    predicted: float = at_least(0, 0.75, 1)  # the share of the mels that come from the acoustic model
    predicted_background: float = at_least(0, 0.0, 1)  # the same for background speakers, who are known by ear
    adversarial_weight: float = at_least(0, 0.5)
    mel_adversarial_weight: float = at_least(0, 0.5)
    envelope_weight: float = at_least(0, 1.0)


_CLASSES: dict[str, type[Stage]] = {
    "encoder": EncoderStage,
    "score": ScoreStage,
    "speaker": DiscriminatorStage,
    "kernel": KernelStage,
    "separator": SeparatorStage,
    "conversion": ConversionStage,
    "vocoder": VocoderStage,
    "adversarial": AdversarialStage,
    "listener": ListenerStage,
    "talker": TalkerStage,
    "live": LiveStage,
}
