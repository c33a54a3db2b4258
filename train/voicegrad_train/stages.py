"""A recipe's stages. Each kind has the settings of `Stage`, and may have more of its own."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PlainValidator, PositiveInt

from voicegrad_hub.support.validation import adapter

Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=64)]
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


@dataclass(frozen=True)
class Stage:
    name: str
    kind: Kind
    steps: PositiveInt
    batch: PositiveInt = 16  # for each process
    frames: Annotated[int, Field(ge=16)] = 96
    optimiser: Literal["muon", "adamw", "adam"] = "muon"
    learning_rate: NonNegativeFloat = 2e-3
    weight_decay: NonNegativeFloat = 0.05  # not for "adam"
    warmup: NonNegativeInt = 50  # steps
    cooldown: Share = 0.5  # the share of the steps over which the learning rate falls to nothing
    clip: NonNegativeFloat = 1.0  # on the gradient's norm; 0 for none
    average: Share = 0.99  # the decay of the weights' moving average, which is the result
    background: Share = 0.2  # the share of examples from background speakers

    def pace(self, part: str) -> float:
        """A part's learning rate over the stage's."""
        return 1.0


@dataclass(frozen=True)
class AcousticStage(Stage):
    """What the kinds that train the acoustic model share."""

    envelope: NonNegativeFloat = 0.0  # the weight of the spectral envelope's error, beside that of each band
    without_pitch: Share = 0.25  # the share of a batch
    revoiced: Share = 0.0  # the share of the examples whose content is of a copy in another voice
    revoiced_copies: Count = 2  # of each clip of a voice
    revoiced_background: Share = 0.0  # the share of the background's clips that have a copy too
    revoiced_like: str | None = None  # an earlier stage whose copies to use, in place of making new ones
    sessions_from: NonNegativeInt = 0  # the step from which a voice's other sessions are told apart from its own


@dataclass(frozen=True)
class EncoderStage(AcousticStage):
    rewind: Share = 0.0  # how far the score network is first taken back to the run's first weights
    readouts: bool = False  # each voice first gets a linear correction; no later stage should change the network


@dataclass(frozen=True)
class ScoreStage(EncoderStage):
    without_content: Share = 0.3  # the share of a batch with neither pitch nor content
    # For the rows without pitch or content: the share whose noise is partly a difference between speakers,
    speaker_noise: Share = 0.6
    typical: Share = 0.0  # and how far their mels are drawn to the acoustic model's own
    distilled: Share = 0.0  # the share without content that lead from a recording to its conversion
    first_view: bool = False  # a U-Net takes the BNF of that one alone, and not of any


@dataclass(frozen=True)
class PerceptualStage(Stage):
    """What the kinds that learn from their own rendered conversions share."""

    conversions: PositiveInt = 10  # in a step
    words_weight: NonNegativeFloat = 0.0
    likeness_weight: NonNegativeFloat = 0.0


@dataclass(frozen=True)
class ConversionStage(PerceptualStage, AcousticStage):
    drift_weight: NonNegativeFloat = 30.0  # of the distance from the mels that the network gave before this stage


@dataclass(frozen=True)
class SeparatorStage(Stage):
    chatter: Share = 0.0  # the share of the examples with other people talking behind the voice


@dataclass(frozen=True)
class KernelStage(Stage):
    """It is solved in closed form, so no optimiser's settings apply. Its `steps` are rounds of k-means."""

    seconds: Annotated[float, Field(ge=2, le=600)] = 300.0  # of each voice's speech, at most


@dataclass(frozen=True)
class ListenerStage(Stage):
    imitate: bool = False  # the causal networks first take the weights of their offline twins
    plain: bool = False  # those twins are given each clip as it is, and not its first view
    chatter: Share = 0.0  # the share of the examples with other people talking behind the voice
    music: Share = 0.0  # and with music


@dataclass(frozen=True)
class TalkerStage(ListenerStage):
    lent: Share = 0.55  # the share of the source's formant movements in the mel to imitate


@dataclass(frozen=True)
class LiveStage(PerceptualStage, TalkerStage):
    """The stream's encoder and decoder together."""


@dataclass(frozen=True)
class DiscriminatorStage(Stage):
    discriminator_pace: NonNegativeFloat = 1.0  # their learning rate over the stage's

    def pace(self, part: str) -> float:
        return self.discriminator_pace if part == "discriminators" else 1.0


@dataclass(frozen=True)
class VocoderStage(Stage):
    repulsion: Share = 1.0  # the reward for differing from a twin with other noise


@dataclass(frozen=True)
class AdversarialStage(DiscriminatorStage, VocoderStage):
    predicted: Share = 0.75  # the share of the mels that come from the acoustic model
    predicted_background: Share = 0.0  # the same for background speakers, who are known by ear
    adversarial_weight: NonNegativeFloat = 0.5
    mel_adversarial_weight: NonNegativeFloat = 0.5
    envelope_weight: NonNegativeFloat = 1.0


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


def _of_its_kind(table: Any) -> Any:
    kind = str(table.get("kind")) if isinstance(table, dict) else ""
    return adapter(_CLASSES.get(kind, Stage)).validate_python(table)


AnyStage = Annotated[Stage, PlainValidator(_of_its_kind)]
