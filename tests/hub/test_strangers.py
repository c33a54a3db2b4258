"""A stranger's files are checked before they are believed."""

import json
import shutil
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file, save_file

from voicegrad_hub import VoiceGrad, VoiceGradError
from voicegrad_hub.hub.locating import BUNDLED
from voicegrad_train.recipe import read_recipe

CAPPED = """
import resource, sys
from voicegrad_hub import VoiceGrad, VoiceGradError
VoiceGrad.from_pretrained()
assert "torch._dynamo" not in sys.modules, "checking the shapes imported the compiler"
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + (1 << 30),) * 2)
for folder in sys.argv[1:]:
    try:
        VoiceGrad.from_pretrained(folder)
    except VoiceGradError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_huge_model_is_refused_within_a_gibibyte(saved, tmp_path):
    config = json.loads((saved / "config.json").read_text())
    largest = json.loads((BUNDLED / "config.json").read_text())["architecture"]
    largest |= {key: 4096 if "width" in key else 64 for key in largest if key.endswith(("width", "blocks"))}
    many = [{"id": str(number)} for number in range(50_000)]
    changes = [
        {"architecture": largest},
        {"architecture": {"network": "unet", "width": 4096}},
        {"architecture": largest, "voices": many},
        {},
        {},
    ]
    folders = [shutil.copytree(saved, tmp_path / str(number)) for number in range(len(changes))]
    for folder, change in zip(folders, changes, strict=True):
        (folder / "config.json").write_text(json.dumps(config | change))
    for path in (folders[-2] / "config.json", folders[-1] / "model.safetensors"):
        with path.open("r+b") as file:
            file.truncate(2 << 30)  # a hole, which takes no room
    run = subprocess.run([sys.executable, "-c", CAPPED, *folders], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    expected = ["does not match its config"] * 3 + ["limit of 8 MiB", "model.safetensors"]
    assert all(words in line for words, line in zip(expected, run.stdout.splitlines(), strict=True))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('"license": ' + "[" * 100_000, "not valid JSON"),
        ('"license": ' + "[" * 500 + "]" * 500, "'license' is .*valid string"),
        ('"architecture": {"width": ' + "9" * 4000 + "}", "width' is .*less than"),
        ('"license": ' + "9" * 5000, "not valid JSON"),
        (
            '"evaluation":{"weights":"","rows":[{"name":"","clips":1,"mos":' + "9" * 400 + "}]}",
            "mos' is",
        ),
        ('"architecture": {"encoder_blocks": 1000000000}', "encoder_blocks' is .*equal to 64"),
        ('"architecture": {"detail_layer": 6}', "not one of the 'content_layers'"),
    ],
    ids=range(7),
)
def test_an_absurd_config_gets_a_short_message(saved, entry, message):
    file = saved / "config.json"
    file.write_text(f"{file.read_text().rstrip().removesuffix('}')}, {entry}}}")
    with pytest.raises(VoiceGradError, match=message) as caught:
        VoiceGrad.from_pretrained(saved)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize(
    "text",
    ["seed = " + "[" * 5000, "seed = " + "{a=" * 5000, "a." * 5000 + "a = 1", "[" + "'=' . " * 5000 + "a]"],
    ids=range(4),
)
def test_so_does_an_endlessly_nested_recipe(tmp_path, text):
    (tmp_path / "recipe.toml").write_text(text)
    with pytest.raises(VoiceGradError, match="In the recipe"):
        read_recipe(tmp_path / "recipe.toml")


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x.to(torch.uint8), lambda x: x.to(torch.float8_e4m3fn), lambda x: x.double() * 1e300],
    ids=["integers", "eight bits", "beyond float32"],
)
def test_numbers_that_cannot_be_computed_with_are_refused(saved, spoil):
    weights = {name: weight.clone() for name, weight in load_file(saved / "model.safetensors").items()}
    save_file(weights | {"voices.pitch_range": spoil(weights["voices.pitch_range"])}, saved / "model.safetensors")
    with pytest.raises(VoiceGradError, match="pitch_range holds something other"):
        VoiceGrad.from_pretrained(saved)


def test_a_card_whose_header_would_unfold_without_end_is_kept_as_text(tiny_model, saved):
    aliases = "".join(f"- &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12))
    entries = f"laughs:\n- &a0 ha\n{aliases}deep: {'[' * 2000}{']' * 2000}\n"
    card = saved / "README.md"
    card.write_text(card.read_text().replace("---\n", f"---\n{entries}", 1))
    tiny_model(["c"]).save_pretrained(saved)
    assert entries in card.read_text() and "about c" in card.read_text()


def test_a_config_too_large_to_open_again_is_not_saved(tiny_model, saved):
    with pytest.raises(VoiceGradError, match="limit of 8 MiB"):
        tiny_model(["c" * (5 << 20)]).save_pretrained(saved)
    assert VoiceGrad.from_pretrained(saved).speakers == ["a", "b"]
