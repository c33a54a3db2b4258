"""Features and networks, against other implementations where there are any."""

import numpy as np
import pytest
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file, save_file

from helpers import OFFLINE, RATE, median_pitch, pitch_track, resampled, semitones
from voicegrad_hub import VoiceGrad, VoiceGradError
from voicegrad_hub.audio.formants import postfilter
from voicegrad_hub.audio.mel import log_mel, power, stft
from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.conversion.settings import resolve
from voicegrad_hub.hub.whisper import load_content_encoder
from voicegrad_hub.networks import vocoder
from voicegrad_hub.networks.acoustic import Examples
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.networks.cpu import has_bfloat16
from voicegrad_hub.networks.pitch import Pitch, bridge
from voicegrad_hub.networks.unet import UNet
from voicegrad_hub.support.optional import require

transformers = require("transformers", "This test")


def test_our_mel_is_the_one_that_hifigan_expects(man):
    wave = man + np.random.default_rng(0).normal(0, 1e-3, len(man)).astype(np.float32)
    theirs = transformers.SpeechT5FeatureExtractor()(audio_target=wave, sampling_rate=RATE)["input_values"][0]
    np.testing.assert_allclose(log_mel(torch.from_numpy(wave)), theirs, atol=2e-3)


def test_our_content_encoder_is_whispers(man):
    wave = np.pad(man, (0, 30 * RATE - len(man)))
    ours = load_content_encoder("openai/whisper-base", 512, 2)
    (ours,) = ours.hidden(ours.mel(torch.from_numpy(wave[: 30 * 16_000 - 1])))
    weights = load_file(hf_hub_download("openai/whisper-base", "model.safetensors"))
    config = transformers.WhisperConfig(d_model=512, encoder_layers=2, encoder_attention_heads=8, encoder_ffn_dim=2048)
    encoder = transformers.models.whisper.modeling_whisper.WhisperEncoder(config).eval()
    encoder.load_state_dict({name: weights[f"model.encoder.{name}"] for name in encoder.state_dict()})
    encoder.layer_norm = torch.nn.Identity()
    features = transformers.WhisperFeatureExtractor()(wave, sampling_rate=RATE, return_tensors="pt").input_features
    with torch.no_grad():
        torch.testing.assert_close(ours, encoder(features).last_hidden_state[0], atol=5e-3, rtol=1e-3)


def test_attention_in_bfloat16_ignores_its_padding():
    torch.manual_seed(0)
    attention, x = ContentEncoder(64, 1).layers[0].self_attn, torch.randn(1, 8, 64)
    with torch.no_grad():
        expected = attention(x[:, :5], 5)
        torch.testing.assert_close(attention.bfloat16()(x.bfloat16(), 5)[:, :5].float(), expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("speed", [0.7, 1, 2.6])
def test_the_tracker_follows_deep_and_high_voices(model, man, speed):
    wave = standardise(resampled(man, RATE / speed))
    expected, voiced = pitch_track(wave)
    tensor = torch.from_numpy(wave)
    with torch.no_grad():
        found = model._networks.tracker(log_mel(tensor), power(stft(tensor)).sqrt()).f0[: len(expected)]
    assert np.mean(np.abs(semitones(found.numpy(), expected))[voiced] < 1) > 0.9


def test_articulation_widens_moving_formants_and_nothing_else():
    ripple, flutter = torch.cos(np.pi * 10 * (torch.arange(80) + 0.5) / 80), torch.sin(torch.arange(90) * 2 * np.pi / 5)
    for untouched in (ripple.expand(90, 80), flutter[:, None].expand(90, 80)):
        torch.testing.assert_close(postfilter(untouched), untouched, atol=1e-4, rtol=0)
    moving = flutter[:, None] * ripple
    torch.testing.assert_close(postfilter(moving)[7:-7], 1.2 * moving[7:-7], atol=1e-4, rtol=0)


def test_unvoiced_frames_are_bridged_in_log_pitch():
    f0, voiced = torch.tensor([7.0, 100, 7, 400, 7]), torch.tensor([False, True, False, True, False])
    assert bridge(f0, voiced).tolist() == pytest.approx([100, 100, 200, 400, 400])
    assert bridge(f0, voiced & False).isfinite().all()


def test_the_vocoder_reads_the_pitch_from_a_mel(model, man, woman):
    for wave in (man, woman):
        mel = model.mel((RATE, wave))
        audio = model.vocode(mel)
        assert len(audio) == 256 * mel.shape[1]
        assert abs(semitones(median_pitch(audio), median_pitch(wave))) < 0.5


@pytest.mark.parametrize("frames", [1, 6, 37, 64])
def test_the_unet_keeps_any_length_and_heeds_every_condition(frames):
    torch.manual_seed(0)
    network = UNet(levels=20, content_width=8, width=16).double()
    x, content = torch.randn(1, frames, 80).double(), torch.randn(1, frames, 8).double()
    arguments = [x, torch.tensor([3]), torch.eye(32).double()[:1], content]
    result = network(*arguments)
    assert result.shape == x.shape
    for i, other in enumerate([x + 1, torch.tensor([4]), torch.eye(32).double()[1:2], content + 1]):
        assert not torch.equal(network(*arguments[:i], other, *arguments[i + 1 :]), result)
    assert all(torch.nn.utils.parametrize.is_parametrized(layer) for layer in (*network.layers, *network.bnf))


def test_the_papers_learning_rate_turns_a_wide_unets_filters_only_a_little():
    torch.manual_seed(0)
    network, x = UNet(levels=20, content_width=512, width=192), torch.randn(1, 16, 80)
    layers = [*network.layers, *network.bnf]
    before, optimiser = [layer.weight.detach() for layer in layers], torch.optim.Adam(network.parameters(), 0.001)
    (network(x, torch.tensor([3]), torch.ones(1, 32), torch.randn(1, 16, 512)) - x).abs().mean().backward()
    optimiser.step()
    for layer, weight in zip(layers, before, strict=True):
        assert 0 < (layer.weight - weight).norm() / weight.norm() < 0.025


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {"sampler": "dpm", "start_level": 2}),
        ({}, {"sampler": "dsm", "start_level": 21, "steps": 2, "bnf": False}),
        (OFFLINE, {"sampler": "fast", "steps": 2}),
        ({"network": "unet"}, {"start_level": 2}),
    ],
)
def test_nothing_is_left_on_the_cpu_when_the_model_is_elsewhere(tiny_model, shape, options):
    model = tiny_model(**shape).to("meta")
    networks, settings = model._engine().networks, resolve(model.capabilities, model.speakers, "b", **options)
    wave, voice = torch.zeros(8000, device="meta"), networks.voices.all.blended(torch.ones(1, 2) / 2)
    with torch.no_grad(), OneDevice():
        mel = log_mel(wave)
        pitch = Pitch(*(curve[None] for curve in networks.tracker(mel, power(stft(wave)).sqrt())))
        content = ContentEncoder(64, 1, shape.get("detail_layer", 0)).to("meta")(wave)[None] if settings.bnf else None
        if settings.sampler == "fast":
            inlets = networks.acoustic.inlets(content)
            said = networks.acoustic(voice, inlets, networks.acoustic.intonation(voice, inlets), 1.0)
            score = networks.score_around(settings.schedule, voice, said, len(mel))
        else:
            score = networks.score(settings.schedule, voice, len(mel), content, settings.arguments)
        *_, x = settings.sample(score, networks.statistics.normalise(mel[None]), settings.generator())
        audio = networks.vocoder(networks.statistics.restore(x), pitch.f0, settings.generator())
        if networks.top_band:
            assert networks.top_band(audio[0], settings.generator()).shape == (3 * audio.shape[1],)
            frames = networks.acoustic.frames(networks.code(x, pitch), Examples(content, x, pitch, x[..., :1]))
            assert (frames.features.mT @ frames.errors).shape == voice.weights.shape
    assert (audio.device.type, audio.shape) == ("meta", (1, len(mel) * 256))


class OneDevice(torch.overrides.TorchFunctionMode):
    """Some operators let `meta` and CPU tensors mix, where CUDA would not."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        tensors = [each for each in torch.utils._pytree.tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        if "shallow_copy" not in str(function):
            assert len({tensor.device for tensor in tensors if tensor.ndim}) <= 1, function
        return function(*args, **(kwargs or {}))


def test_the_device_check_can_fail():
    with pytest.raises(AssertionError), OneDevice():
        torch.zeros(2, 2, device="meta") @ torch.zeros(2, 2)


def small_hifigan(folder, **changes):
    torch.manual_seed(0)
    config = transformers.SpeechT5HifiGanConfig(upsample_initial_channel=16, resblock_kernel_sizes=[3], **changes)
    vocoder = transformers.SpeechT5HifiGan(config).eval()
    for weight in vocoder.parameters():
        torch.nn.init.normal_(weight, std=0.1)
    vocoder.save_pretrained(folder)
    return vocoder


def test_hifigan_can_be_the_vocoder(tmp_path, man):
    reference = small_hifigan(tmp_path)
    model = VoiceGrad.from_pretrained(vocoder=tmp_path)
    result = model.convert((RATE, man), "slt", sampler="dpm", seed=0)
    with torch.no_grad():
        expected = reference(torch.from_numpy(result.mel.T).clamp_min(-5)).numpy()
    np.testing.assert_allclose(model.vocode(result.mel), expected, atol=1e-5)
    assert len(result.audio) == len(man)
    gain = result.audio[RATE : RATE + 2000] / expected[RATE : RATE + 2000]  # only the loudness is changed
    assert np.abs(np.diff(gain)).max() < 0.01 * gain.mean()


def test_a_hifigan_that_does_not_fit_is_refused(tmp_path):
    small_hifigan(tmp_path, sampling_rate=22_050)
    with pytest.raises(VoiceGradError, match="22050"):
        VoiceGrad.from_pretrained(vocoder=tmp_path)
    weights = load_file(tmp_path / "model.safetensors")
    del weights["conv_post.bias"]
    save_file(weights, tmp_path / "model.safetensors", {"format": "pt"})
    with pytest.raises(VoiceGradError, match="conv_post.bias"):
        VoiceGrad.from_pretrained(vocoder=tmp_path)


def test_bfloat16_is_not_used_where_onednn_is_denied_it(monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    for allowed in (True, False):
        monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda allowed=allowed: allowed)
        assert has_bfloat16(torch.device("cpu")) == allowed


@pytest.mark.parametrize("at_once", [1, 7, 64])
def test_the_vocoder_renders_and_learns_the_same_however_many_steps_it_takes_at_once(monkeypatch, at_once):
    torch.manual_seed(0)
    network, mel, f0 = vocoder.Vocoder(8, 1), torch.randn(2, 40, 80) - 3, 100 + 80 * torch.rand(2, 40)

    def wave_and_gradient():
        wave = network(mel, f0, torch.Generator().manual_seed(0))
        return wave, torch.autograd.grad(wave.square().mean(), network.outlet.bias)

    whole = wave_and_gradient()
    monkeypatch.setattr(vocoder, "_AT_ONCE", at_once)
    torch.testing.assert_close(wave_and_gradient(), whole)
