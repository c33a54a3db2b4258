"""`model.capabilities` says what the model's methods then do."""

import warnings

import numpy as np
import pytest

from helpers import LIVE, RATE
from voicegrad_hub import VoiceGradError, VoiceGradWarning


def works(call, *arguments, **options):
    try:
        with warnings.catch_warnings(action="error", category=VoiceGradWarning):
            call(*arguments, **options)
    except (VoiceGradError, VoiceGradWarning) as refusal:
        return "checkpoint" not in str(refusal)
    return True


@pytest.mark.parametrize("shape", [{}, LIVE, {"network": "unet", "schedule": "dsm", "bnf": False}])
def test_what_is_claimed_works_and_the_rest_is_refused(tiny_model, man, shape):
    model, clip, mel = tiny_model(**shape), (RATE, man[:4000]), np.full((80, 4), -2.0)
    can, quick = model.capabilities, {"fast": {}, "dpm": {"start_level": 1}, "dsm": {"start_level": 21, "steps": 1}}
    assert can.samplers == tuple(s for s in quick if works(model.convert_mel, mel, "a", sampler=s, **quick[s]))
    dsm = {"sampler": "dsm", **quick["dsm"]}
    assert can.bnf == tuple(bnf for bnf in (True, False) if works(model.convert_mel, mel, "a", bnf=bnf, **dsm))
    assert can.learns_voices == works(model.learn_voice, clip)
    assert can.streams == works(model.stream, "a")
    assert can.top_band == works(model.convert, clip, "a", sample_rate=48_000, **dsm)
