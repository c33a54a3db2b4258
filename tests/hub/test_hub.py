"""Checkpoints, cards, and the round trip through a Hub."""

import json
import shutil

import nbformat
import numpy as np
import pytest
import torch
from huggingface_hub import ModelCard, PyTorchModelHubMixin
from markdown_it import MarkdownIt
from safetensors.torch import load, load_file, save_file

from helpers import HOSTILE, RATE, ROOT
from stand_in_hub import TOKEN
from voicegrad_hub import VoiceGrad, VoiceGradError, examples
from voicegrad_hub.hub.locating import BUNDLED


def audio(model, speaker="a"):
    return model.convert(examples.GREETING, speaker, seed=0).audio


def test_the_bundled_weights_are_small_and_half_precision(model):
    assert isinstance(model, PyTorchModelHubMixin)
    assert (BUNDLED / "model.safetensors").stat().st_size < 70e6
    assert {weight.dtype for weight in load_file(BUNDLED / "model.safetensors").values()} == {torch.float16}


@pytest.mark.parametrize("shape", [{}, {"added_voices": 1}, {"network": "unet"}])
def test_a_saved_model_gives_identical_audio(tiny_model, tmp_path, capsys, shape):
    model = tiny_model(**shape)
    model.save_pretrained(tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["README.md", "config.json", "model.safetensors"]
    assert np.array_equal(audio(VoiceGrad.from_pretrained(tmp_path), "b"), audio(model, "b"))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda w: w.pop("denoiser.link.bias"), "denoiser.link.bias is missing"),
        (lambda w: w.update(stowaway=torch.zeros(1)), "stowaway is not part"),
        (lambda w: w.update({"vocoder.inlet.bias": torch.zeros(3)}), r"vocoder.inlet.bias has shape \(3,\)"),
        (lambda w: w["voices.pitch_range"].fill_(torch.nan), "pitch_range holds something other than finite"),
    ],
)
def test_a_wrong_tensor_is_refused_by_name(saved, spoil, message):
    weights = {name: weight.clone() for name, weight in load_file(saved / "model.safetensors").items()}
    spoil(weights)
    save_file(weights, saved / "model.safetensors")
    with pytest.raises(VoiceGradError, match=message):
        VoiceGrad.from_pretrained(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99, "novelty": 1}, "format_version 99.*Upgrade"),
        ({"format_version": None}, "not a VoiceGrad config"),
        ({"colour": "red"}, "unknown key 'colour'"),
        ({"architecture": {"width": "wide"}}, "architecture.width"),
        ({"voices": [{"id": "a"}, {"id": "a"}]}, "only once"),
    ],
)
def test_a_wrong_config_is_refused_by_name(saved, change, message):
    (saved / "config.json").write_text(json.dumps({**json.loads((saved / "config.json").read_text()), **change}))
    with pytest.raises(VoiceGradError, match=message):
        VoiceGrad.from_pretrained(saved)


def test_a_name_from_an_undecodable_folder_is_saved_and_loaded(tiny_model, tmp_path):
    tiny_model(["caf\udce9"]).save_pretrained(tmp_path)
    assert VoiceGrad.from_pretrained(tmp_path).speakers == ["caf\udce9"]


@pytest.mark.parametrize("checksum", [True, False])
@pytest.mark.parametrize("zeros", [0.05, 0.5])
def test_weights_that_end_in_zeros_are_refused(saved, checksum, zeros):
    file = saved / "model.safetensors"
    if not checksum:  # as earlier releases saved them
        save_file({name: weight.half() for name, weight in load_file(file).items()}, file)
    VoiceGrad.from_pretrained(saved)
    content = file.read_bytes()
    file.write_bytes(content[: round((1 - zeros) * len(content))].ljust(len(content), b"\0"))
    with pytest.raises(VoiceGradError, match="model.safetensors is damaged"):
        VoiceGrad.from_pretrained(saved)


def test_one_wrong_bit_is_refused_and_the_same_weights_give_the_same_file(saved, tiny_model, tmp_path):
    content = (saved / "model.safetensors").read_bytes()
    tiny_model().save_pretrained(tmp_path / "again")
    assert (tmp_path / "again/model.safetensors").read_bytes() == content
    at = len(content) // 8 * 4
    (saved / "model.safetensors").write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
    with pytest.raises(VoiceGradError, match="is damaged"):
        VoiceGrad.from_pretrained(saved)


def test_truncated_weights_are_refused_and_a_pickle_is_never_tried(saved):
    file = saved / "model.safetensors"
    torch.save(load_file(file), saved / "pytorch_model.bin")
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(VoiceGradError, match="model.safetensors is truncated"):
        VoiceGrad.from_pretrained(saved)
    file.unlink()
    with pytest.raises(VoiceGradError, match="safetensors only"):
        VoiceGrad.from_pretrained(saved)


def test_the_card_has_the_checkpoints_own_figures_and_credit(tmp_path):
    model = VoiceGrad.from_pretrained()
    model.save_pretrained(tmp_path)
    card = ModelCard.load(tmp_path / "README.md")
    assert (card.data.pipeline_tag, card.data.license) == ("audio-to-audio", "cc-by-4.0")
    assert card.data.datasets == ["openslr/librispeech_asr"]
    assert {"mos", "similarity", "cer_added", "mcd"} <= {result.metric_type for result in card.data.eval_results}
    assert all(words in card.text for words in ("Kominek", "Panayotov", "## Limits", *model.speakers))
    assert (tmp_path / "README.md").read_bytes() == (BUNDLED / "README.md").read_bytes()

    with torch.no_grad():
        next(model.parameters()).add_(0.01)
    model.save_pretrained(tmp_path)
    card = ModelCard.load(tmp_path / "README.md")
    assert not card.data.eval_results and "have not been measured" in card.text
    assert json.loads((tmp_path / "config.json").read_text())["evaluation"] is None


def test_a_voices_name_stays_text_in_the_card(tiny_model, tmp_path):
    names = [HOSTILE, "[x](http://127.0.0.1)", "a|b\n---\n# c", "{{ figures }}", "`*_\\"]
    tiny_model(names).save_pretrained(tmp_path)
    text = ModelCard.load(tmp_path / "README.md").text
    tokens = MarkdownIt("commonmark", {"html": True}).enable("table").parse(text)
    cells = [tokens[i + 1].children for i, token in enumerate(tokens) if token.type == "td_open"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    assert ["".join(part.content for part in cell) for cell in cells[::2]] == [
        name.replace("\n", r"\n") for name in names
    ]


PULL = """
import sys, numpy
from voicegrad_hub import VoiceGrad, VoiceGradError, examples
def pull(name, **options):
    try:
        return VoiceGrad.from_pretrained(name, **options)
    except VoiceGradError as error:
        return str(error)
"""


def test_the_round_trip(hub, saved, tiny_model, tmp_path):
    pushed = hub.voicegrad("push", "me/voices", "--model", saved, "--private")
    assert pushed.returncode == 0, pushed.stderr
    repo = hub.repos["model", "me/voices"]
    assert repo.private and sorted(repo.files) == ["README.md", "config.json", "model.safetensors"]
    assert 'from_pretrained("me/voices")' in repo.files["README.md"].decode()
    first = repo.branches["main"]

    tiny_model(["c"]).save_pretrained(tmp_path / "newer")
    code = f"""{PULL}
pull({str(tmp_path / "newer")!r}).push_to_hub("me/voices")
pull({str(saved)!r}).push_to_hub("me/voices", branch="old")
assert "me/voices" in pull("me/voices", token=False)
assert "me/voices" in pull("me/voices", local_files_only=True)
assert "Revision" in pull("me/voices", revision="nope")
assert "me/absent" in pull("me/absent")
assert pull("me/voices", token={TOKEN!r}).speakers == ["c"]
assert pull("me/voices", revision="old", cache_dir={str(tmp_path / "cache")!r}).speakers == ["a", "b"]
model = pull("me/voices", revision={first!r})
numpy.save({str(tmp_path / "pulled.npy")!r}, model.convert(examples.GREETING, "a", seed=0).audio)
"""
    run = hub.python("-c", code)
    assert run.returncode == 0, run.stderr
    assert np.array_equal(np.load(tmp_path / "pulled.npy"), audio(VoiceGrad.from_pretrained(saved)))
    assert list((tmp_path / "cache").rglob("model.safetensors"))

    hub.requests.clear()
    assert hub.voicegrad("speakers", "--model", "me/voices", HF_HUB_OFFLINE="1").stdout.startswith("c ")
    assert not hub.requests


def test_a_refused_push_gets_a_message(hub, saved):
    for run, words in (
        (hub.voicegrad("push", "me/voices", "--model", saved, "--token", "hf_wrong"), "Cannot push to 'me/voices'"),
        (hub.voicegrad("push-space", "me/demo", "--model", "me/absent"), "Publish it first"),
        (hub.voicegrad("push-space", "me/demo", "--model", "me/voices", "--hardware", "abacus"), "zero-a10g"),
    ):
        assert run.returncode == 1 and words in run.stderr and "Traceback" not in run.stderr
    assert not hub.repos


def test_the_notebook_runs(hub, model, tmp_path):
    model.convert((RATE, np.ones(99)), "slt")  # so that the content encoder has been downloaded
    hub.share_whisper()
    notebook = shutil.copy(ROOT / "docs/quickstart.ipynb", tmp_path)
    code = f"""
import nbclient, nbformat
notebook = nbformat.read({str(notebook)!r}, 4)
nbformat.write(nbclient.execute(notebook, cwd={str(tmp_path)!r}), {str(notebook)!r})
"""
    run = hub.python("-c", code, VOICEGRAD_REPO="me/from-notebook")
    assert run.returncode == 0, run.stderr
    shown = [output.get("data", {}) for cell in nbformat.read(notebook, 4).cells for output in cell.get("outputs", [])]
    assert any("<audio" in data.get("text/html", "") for data in shown) and any("image/png" in data for data in shown)
    pushed = load(hub.repos["model", "me/from-notebook"].files["model.safetensors"])
    torch.testing.assert_close(pushed, load_file(BUNDLED / "model.safetensors"), rtol=0, atol=0)
