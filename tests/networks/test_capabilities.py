"""`model.capabilities` says what the model's methods then do."""

import re
import warnings
from functools import partial

import numpy as np
import pytest

from helpers import LIVE, RATE
from voicegrad_hub import VoiceGradError, VoiceGradWarning
from voicegrad_hub.conversion import reference


def works(call, *arguments, refusal, **options):
    """False if it is refused in these words. Any other refusal fails the test."""
    try:
        with warnings.catch_warnings(action="error", category=VoiceGradWarning):
            call(*arguments, **options)
    except (VoiceGradError, VoiceGradWarning) as error:
        assert re.search(refusal, str(error))
        return False
    return True


@pytest.mark.parametrize("shape", [{}, {**LIVE, "prior_rank": 2}, {"network": "unet", "schedule": "dsm", "bnf": False}])
def test_what_is_claimed_works_and_the_rest_is_refused(tiny_model, man, monkeypatch, shape):
    model, clip, mel = tiny_model(**shape), (RATE, man[:4000]), np.full((80, 4), -2.0)
    can, quick = model.capabilities, {"fast": {}, "dpm": {"start_level": 1}, "dsm": {"start_level": 21, "steps": 1}}
    converts = partial(works, model.convert_mel, mel, "a", refusal="^(sampler|bnf) must be .* for this checkpoint")
    assert can.samplers == tuple(name for name in quick if converts(sampler=name, **quick[name]))
    dsm = {"sampler": "dsm", **quick["dsm"]}
    assert can.bnf == tuple(bnf for bnf in (True, False) if converts(bnf=bnf, **dsm))
    # A random pitch tracker finds no speech.
    monkeypatch.setattr(reference, "talking", lambda recording, mel: np.ones(len(mel), bool))
    model._networks.tracker.outlet.bias.data[[100, -1]] = 20
    assert can.learns_voices == works(model.learn_voice, (RATE, man), refusal="cannot learn a voice")
    assert can.makes_voices == works(model.new_voice, refusal="cannot make a new voice")
    assert can.streams == works(model.stream, "a", refusal="cannot convert live")
    assert can.top_band == works(model.convert, clip, "a", sample_rate=48_000, refusal="has no top band", **dsm)
