"""The paper's own network, with the weights in `checkpoints/`."""

import pytest
import torch
from safetensors.torch import load

from helpers import PAPER_CHECKPOINT, RATE, ROOT, TEXT, cer
from voicegrad_hub import VoiceGrad, VoiceGradError
from voicegrad_train.evaluation import judges
from voicegrad_train.recipe import read_recipe


@pytest.fixture(scope="module")
def paper():
    return VoiceGrad.from_pretrained(PAPER_CHECKPOINT)


def test_it_is_its_recipes_and_small(paper):
    wanted, shape = read_recipe(ROOT / "train/recipes/paper-dpm-bnf-256.toml").model, paper._config.architecture
    assert (shape.network, shape.schedule, shape.bnf, shape.width) == ("unet", "dpm", True, wanted["width"])
    assert sum(file.stat().st_size for file in PAPER_CHECKPOINT.iterdir()) < 50e6


def test_it_offers_only_its_own_variant(paper, man):
    assert (paper.samplers, paper.speakers) == (["dpm"], ["bdl", "slt"])
    for other in ({"sampler": "fast"}, {"sampler": "dsm"}, {"bnf": False}):
        with pytest.raises(VoiceGradError):
            paper.convert((RATE, man), "slt", **other)


def test_it_says_a_strangers_words_in_the_targets_voice(paper, model, man):
    said, bundled = (each.convert((RATE, man), "slt", seed=0).audio for each in (paper, model))
    ours, target, source = (judges.voice_print([wave]) for wave in (said, bundled, man))
    assert cer(said, TEXT["man"]) < 20
    assert ours @ target > 0.75 > ours @ source


def test_it_is_pushed_whole_with_its_figures(hub, paper):
    pushed = hub.voicegrad("push", "you/paper-dpm-bnf", "--model", PAPER_CHECKPOINT)
    assert pushed.returncode == 0, pushed.stderr
    files = hub.repos["model", "you/paper-dpm-bnf"].files
    sent = load(files["model.safetensors"])
    torch.testing.assert_close(sent, paper._networks.state_dict(), rtol=0, atol=0, check_dtype=False)
    card = files["README.md"].decode()
    assert 'from_pretrained("you/paper-dpm-bnf")' in card and "## Figures" in card and "U-Net" in card
