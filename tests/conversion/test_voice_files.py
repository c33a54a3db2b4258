"""Voice files, removing a voice, and references that would mislead."""

import io
import json
import pickle
import re
import warnings

import numpy as np
import pytest
import soundfile
import soxr
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file
from scipy import signal

from helpers import RATE, ROOT, TEXT, cer, median_pitch, semitones
from voicegrad_hub import VoiceGrad, VoiceGradError, VoiceGradWarning, cli, examples
from voicegrad_hub.audio.speech_level import speech_rms
from voicegrad_hub.conversion import reference
from voicegrad_hub.hub.locating import BUNDLED
from voicegrad_train.data import augment, music
from voicegrad_train.evaluation import judges


@pytest.fixture(scope="module")
def her(model):
    with warnings.catch_warnings(action="error", category=VoiceGradWarning):
        return model.learn_voice(examples.WOMAN)


@pytest.fixture(scope="module")
def file(her, tmp_path_factory):
    her.save(path := tmp_path_factory.mktemp("voices") / "her.voice")
    return path


def said(model, voice):
    return model.convert(examples.GREETING, voice, seed=0).audio


def passage(model, wave):
    with model._engine().running() as engine:
        return reference.gather_speech(engine, [reference.Stretch(0, wave.astype(np.float32))])


def test_a_file_is_small_and_gives_the_same_audio_without_learning(model, her, file, monkeypatch):
    monkeypatch.setattr("voicegrad_hub.model.learn", None)
    assert file.stat().st_size < 1e6
    for voice in (model.load_voice(file), model.learn_voice([file]), model.learn_voice(io.BytesIO(file.read_bytes()))):
        np.testing.assert_array_equal(said(model, voice), said(model, her))


def speech_in(file):
    return load_file(file)["speech"].float().numpy()


def test_a_file_holds_synthetic_sentences_and_none_of_the_recording(her, file, woman, tmp_path):
    held = speech_in(file)
    assert resemblance(held, woman) < 0.5
    assert cer(held, " ".join(TEXT[name] for name in ("man", "woman", "greeting"))) < 8
    assert judges.voice_print([held[: 5 * RATE]]) @ judges.voice_print([woman]) > 0.8
    her.save(tmp_path / "kept.voice", keep_speech=True)
    assert resemblance(speech_in(tmp_path / "kept.voice"), woman) > 0.9


def resemblance(held, recording):
    """The best correlation of a second of the recording with any second of what a file holds."""
    part = recording[2 * RATE : 3 * RATE]
    energy = signal.fftconvolve(held**2, np.ones(RATE), "valid")
    return np.abs(signal.correlate(held, part, "valid") / np.sqrt((energy + 1e-6) * (part @ part))).max()


def test_a_file_that_has_a_recording_keeps_it_unless_told(model, woman, tmp_path):
    old = ROOT / "tests/formats/voice-1/woman.voice"
    model.load_voice(old).save(tmp_path / "again.voice")
    model.load_voice(tmp_path / "again.voice").save(tmp_path / "again.voice")
    np.testing.assert_array_equal(speech_in(tmp_path / "again.voice"), speech_in(old))
    model.load_voice(old).save(tmp_path / "without.voice", keep_speech=False)
    assert resemblance(speech_in(tmp_path / "without.voice"), speech_in(old)) < 0.5
    with pytest.raises(VoiceGradError, match="no recording to keep"):
        model.load_voice(tmp_path / "without.voice").save(tmp_path / "x.voice", keep_speech=True)


def test_a_pickled_voice_leaves_its_model_behind_and_can_be_saved(her, file, tmp_path):
    assert len(content := pickle.dumps(her)) < 3e6
    pickle.loads(content).save(tmp_path / "copy.voice")
    np.testing.assert_array_equal(speech_in(tmp_path / "copy.voice"), speech_in(file))


def test_other_weights_learn_it_again_and_keep_its_sentences(model, her, file, woman, tmp_path):
    other = VoiceGrad.from_pretrained()
    other._networks.acoustic.stack.blocks[0].taps.data *= 1.01
    with pytest.raises(VoiceGradError, match="other weights.*load_voice"):
        said(other, her)
    audio = said(other, again := other.load_voice(file))
    assert abs(semitones(median_pitch(audio), median_pitch(woman))) < 1
    assert judges.voice_print([audio]) @ judges.voice_print([said(model, her)]) > 0.93
    again.save(tmp_path / "again.voice")
    np.testing.assert_array_equal(speech_in(tmp_path / "again.voice"), speech_in(file))


def test_a_file_and_a_clip_are_learned_together(file, woman):
    lengths = [len(wave) for _, wave in reference.read_reference([file, (RATE, woman)])]
    assert lengths == [len(speech_in(file)), len(woman)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda whole: whole[: len(whole) // 2], "truncated"),
        (lambda whole: whole[:40], "truncated"),
        (lambda whole: b"", "empty"),
        (lambda whole: whole + bytes(64 << 20), "larger than the limit of 64 MiB"),
        (lambda whole: whole[:-1] + bytes([whole[-1] ^ 1]), "damaged"),
        (lambda whole: examples.MAN.read_bytes(), "not a VoiceGrad voice"),
        (lambda whole: (BUNDLED / "model.safetensors").read_bytes(), "not a VoiceGrad voice"),
        (lambda whole: whole.replace(b'"format_version":"2"', b'"format_version":"9"'), "newer format_version 9"),
    ],
)
def test_a_bad_file_is_refused_by_name(model, file, tmp_path, change, cause):
    (tmp_path / "bad.voice").write_bytes(change(file.read_bytes()))
    for load in (model.load_voice, model.learn_voice):
        with pytest.raises(VoiceGradError, match=rf"bad\.voice: .*{cause}"):
            load(tmp_path / "bad.voice")


@given(st.integers(0, 600), st.binary(min_size=1, max_size=4))
def test_any_change_to_the_header_gives_the_voice_or_our_error(model, her, file, at, other):
    whole = file.read_bytes()
    try:
        voice = reference.read_voice(whole[:at] + other + whole[at + len(other) :])
    except VoiceGradError as error:
        assert str(error).startswith("Cannot read the voice file: it ")
    else:
        assert torch.equal(voice.row, her.parameters.flat()[0, :-2])


def test_saving_needs_the_suffix_so_that_no_recording_is_replaced(her, tmp_path):
    with pytest.raises(VoiceGradError, match=r"must end in \.voice"):
        her.save(tmp_path / "her.wav")


def test_the_commands(model, her, file, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["learn-voice", str(file), "--output", "copy.voice"]) == 0
    assert cli.main(["learn-voice", str(file), "--output", "copy.voice"]) == 1
    assert cli.main(["learn-voice", str(file), "--output", "nameless"]) == 1
    assert cli.main(["convert", str(examples.GREETING), "--reference=copy.voice", "--seed=0", "--output=a.wav"]) == 0
    np.testing.assert_allclose(soundfile.read("a.wav")[0], said(model, her), atol=1e-4)
    assert cli.main(["learn-voice", "copy.voice", "--name=zelda", "--description=Unmistakable", "--output=more"]) == 0
    assert cli.main(["remove-voice", "zelda", "--model=more", "--output=more"]) == 1
    assert cli.main(["remove-voice", "zelda", "--model=more", "--output=fewer"]) == 0
    fewer, bundled = (load_file(folder / "model.safetensors") for folder in (tmp_path / "fewer", BUNDLED))
    torch.testing.assert_close(fewer, bundled, rtol=0, atol=0)
    for name in ("config.json", "README.md"):
        assert not {"zelda", "Unmistakable"} & set((tmp_path / "fewer" / name).read_text().replace('"', " ").split())


def test_a_bundled_voice_can_be_removed(model, tmp_path):
    model.without_voice("bdl").save_pretrained(tmp_path)
    fewer = VoiceGrad.from_pretrained(tmp_path)
    assert fewer.speakers == model.speakers[1:] and model.speakers[0] == "bdl"
    np.testing.assert_array_equal(said(fewer, "slt"), said(model, "slt"))
    assert "bdl" not in (tmp_path / "README.md").read_text() + json.dumps(
        json.loads((tmp_path / "config.json").read_text())
    )


@pytest.mark.parametrize("shape", [{}, {"network": "unet"}], ids=["ours", "U-Net"])
@pytest.mark.parametrize("gone", "abc")
def test_removing_any_voice_leaves_the_others(tiny_model, shape, gone):
    model = tiny_model("abc", added_voices=0 if "network" in shape else 2, **shape)
    fewer = model.without_voice(gone)
    for voice in fewer.speakers:
        np.testing.assert_allclose(
            *(each.convert(examples.GREETING, voice, seed=0).mel for each in (model, fewer)), atol=0.02
        )
    with pytest.raises(VoiceGradError, match="only voice"):
        fewer.without_voice(fewer.speakers[0]).without_voice(fewer.speakers[1])
    with pytest.raises(VoiceGradError, match="Unknown voice"):
        fewer.without_voice(gone)


@pytest.mark.parametrize(
    "case", ["telephone", "11 kHz", "hissing telephone", "compressed telephone", "clipped", "clipped and turned down"]
)
def test_a_poor_reference_is_named_with_what_to_do(model, woman, case):
    rng, clipped = np.random.default_rng(0), (woman / np.quantile(np.abs(woman), 0.95)).clip(-1, 1)
    wave = {
        "telephone": lambda: augment.band_limit(woman, 300, 3400),
        "11 kHz": lambda: soxr.resample(soxr.resample(woman, RATE, 11_025), 11_025, RATE),
        "hissing telephone": lambda: augment.add_noise(augment.band_limit(woman, 300, 3400), rng, 35, 0),
        "compressed telephone": lambda: augment.through_opus(augment.band_limit(woman, 300, 3400), 12_000),
        "clipped": lambda: clipped,
        "clipped and turned down": lambda: 0.2 * augment.through_opus(clipped, 64_000),
    }[case]()
    with pytest.warns(
        VoiceGradWarning, match="clipped.*less gain" if "clip" in case else "narrow.*kHz.*Record"
    ) as caught:
        passage(model, wave)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:The reference is narrow")
@pytest.mark.parametrize("rate", [8000, 11_025])
def test_a_narrow_reference_gets_its_upper_band(model, woman, rate):
    narrow = soxr.resample(soxr.resample(woman, RATE, rate), rate, RATE)
    whole, filled = (passage(model, wave).mel[:, -6:] for wave in (woman, narrow))
    assert float(filled.mean()) == pytest.approx(float(whole.mean()), abs=0.6)  # log10, so 12 dB
    assert filled.mean(-1).std() > 0.5 * whole.mean(-1).std()


def test_two_people_are_refused_with_each_ones_times_unless_one_is_picked(model, man, woman):
    both = RATE, np.r_[woman[: 4 * RATE], man]
    times = r"one at 0:00\.\d to 0:0[34]\.\d; one at 0:0[34]\.\d to 0:09\.\d"
    for clips in (both, [(RATE, woman[: 4 * RATE]), examples.MAN]):
        with pytest.raises(VoiceGradError, match=f"2 people seem to speak.*{times}.*between=.*people=1"):
            model.learn_voice(clips)
        hers = model.learn_voice(clips, between=(0, 3.9))
        assert abs(semitones(float(hers.parameters.pitch_range[0, 0]), median_pitch(woman))) < 1 and hers.seconds < 4
    his = model.learn_voice(clips, between=[(4.2, 6), (7, 60)])
    assert abs(semitones(float(his.parameters.pitch_range[0, 0]), median_pitch(man))) < 1 and his.seconds < 5
    assert model.learn_voice(both, people=1).seconds > hers.seconds + his.seconds
    with pytest.raises(VoiceGradError, match=r"one at 0:0[12]\.\d to 0:0[34]"):  # the times are the recording's
        model.learn_voice(both, between=(1, 9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"people": 2}, "people must be 1"),
        ({"between": (9, 12)}, "from 0:09.0 on: it ends at 0:05"),
        ({"between": (1, 1.00001)}, "Found 0.0 seconds"),
        ({"between": 3}, "a start and an end"),
    ],
)
def test_a_choice_that_would_not_work_is_refused(model, options, message):
    with pytest.raises(VoiceGradError, match=message):
        model.learn_voice(examples.WOMAN, **options)


@pytest.mark.shipped
def test_the_commands_take_those_choices(man, woman, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("two.wav", np.r_[woman[: 3 * RATE], man[: 3 * RATE]], RATE)
    assert cli.main(["convert", str(examples.GREETING), "--reference=two.wav", "--output=a.wav"]) == 1
    assert cli.main(["learn-voice", "two.wav", "--output=a.voice"]) == 1
    assert len(re.findall("2 people.*--between START END and --people 1", capsys.readouterr().err)) == 2
    assert cli.main(["learn-voice", "two.wav", "--output=a.voice", "--between", "0", "2.9", "--keep-speech"]) == 0
    assert len(speech_in("a.voice")) < 3 * RATE and "that recording too" in capsys.readouterr().err
    assert cli.main(["learn-voice", "two.wav", "--output=b.voice", "--people=1"]) == 0
    assert cli.main(["learn-voice", "a.voice", "--output=c.voice", "--no-keep-speech"]) == 0
    assert capsys.readouterr().err.count("none of that recording") == 2
    assert len(speech_in("b.voice")) == len(speech_in("c.voice")) > 15 * RATE


def test_speech_over_music_is_learned_without_it_and_music_is_refused(model, woman):
    tune = np.concatenate([music.synthetic(5000 + i) for i in range(2)]).astype(np.float32)
    behind = np.resize(tune / tune.std(), len(woman)) * speech_rms(woman) * 0.3
    clean, mixed = (passage(model, wave) for wave in (woman, woman + behind))
    assert (clean.mel.mean(0) - mixed.mel.mean(0)).abs().mean() < 0.15
    with pytest.raises(VoiceGradError, match="Found 0"):
        model.learn_voice((RATE, tune))
