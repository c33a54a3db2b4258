"""Kinds of WAV that FFmpeg would decode as noise."""

import numpy as np
import pytest
import soundfile

from helpers import RATE
from voicegrad_hub import VoiceGradError
from voicegrad_hub.audio.reading import read


@pytest.mark.parametrize("endian", ["LITTLE", "BIG"])
@pytest.mark.parametrize(
    "subtype", [each for each in soundfile.available_subtypes("WAV") if "MPEG" not in each and "GSM" not in each]
)
def test_every_kind_is_read_rightly_or_refused(man, tmp_path, subtype, endian):
    soundfile.write(file := tmp_path / "a.wav", man[:RATE], RATE, subtype, endian)
    rare = endian == "BIG" or subtype.startswith(("G721", "NMS"))
    try:
        wave = read(file)
    except VoiceGradError as error:
        unopened = endian == "BIG" and subtype in ("ULAW", "ALAW", "IMA_ADPCM", "MS_ADPCM", "G721_32")
        assert rare and ("known format" if unopened else "ordinary WAV") in str(error)
    else:
        assert np.corrcoef(wave[:RATE], man[:RATE])[0, 1] > 0.98
