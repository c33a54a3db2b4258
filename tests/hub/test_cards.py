"""What a card's owner has written outlives saving and pushing."""

import re

import pytest
from huggingface_hub import ModelCard

from helpers import OFFLINE, ROOT
from voicegrad_hub.cli import main
from voicegrad_hub.support.errors import VoiceGradWarning

pytestmark = pytest.mark.filterwarnings("error::voicegrad_hub.support.errors.VoiceGradWarning")

THANKS = "\n## Thanks\n\nTo my sister.\n"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_generated_card_is_the_saved_one(tiny_model, saved):
    card = tiny_model().generate_model_card()
    assert card.text == ModelCard.load(saved / "README.md").text and "about b" in card.text
    assert "pytorch_model_hub_mixin" in card.data.tags
    assert (card.data.license, card.data.license_name) == ("other", "unspecified")


def test_a_card_that_was_only_laid_out_anew_is_replaced(model, tiny_model, saved, tmp_path):
    card = model.generate_model_card()
    assert card.data.eval_results
    (tmp_path / "README.md").write_bytes(
        str(card).replace("\n- openslr", "\n  - openslr").replace("\n", "\r\n").encode()
    )
    tiny_model().save_pretrained(tmp_path)
    after, expected = ModelCard.load(tmp_path / "README.md"), ModelCard.load(saved / "README.md")
    assert (after.data.to_dict(), after.text) == (expected.data.to_dict(), expected.text)


def test_edits_are_kept_and_the_rest_is_brought_up_to_date(tiny_model, saved):
    path = saved / "README.md"
    edit(path, "license: other\nlicense_name: unspecified\n", "license: mit\n# ask me\nbase_model: me/first\n")
    edit(path, "# VoiceGrad\n", "# Our voices\n")
    path.write_text(re.sub(r"(?s)<!--[^\n]*training-data.*?<!-- End -->", "", path.read_text()))
    path.write_text(path.read_text() + THANKS)
    tiny_model(["c"]).save_pretrained(saved)
    card, once = ModelCard.load(path), path.read_text()
    assert (card.data.license, card.data.license_name, card.data.base_model) == ("mit", None, "me/first")
    assert "# ask me" in once and "# Our voices" in once and once.endswith(THANKS) and "## Training data" not in once
    assert "about c" in once and "about a" not in once
    tiny_model(["c"]).save_pretrained(saved)
    assert path.read_text() == once


def test_an_edited_part_that_is_out_of_date_is_named(tiny_model, saved):
    edit(saved / "README.md", "about a", "my brother")
    tiny_model().save_pretrained(saved)
    with pytest.warns(VoiceGradWarning, match="out of date: voices"):
        tiny_model(["c"]).save_pretrained(saved)
    assert "my brother" in (saved / "README.md").read_text()


def test_figures_leave_an_edited_header_with_their_weights_unless_they_are_the_owners(model, tiny_model, tmp_path):
    ours = str(model.generate_model_card()).replace("license:", "base_model: me/first\nlicense:", 1)
    for card, kept in ((ours, False), (ours.replace("voicegrad-evaluation", "my-own-test", 1), True)):
        (tmp_path / "README.md").write_text(card)
        tiny_model().save_pretrained(tmp_path)
        data = ModelCard.load(tmp_path / "README.md").data
        assert data.base_model == "me/first" and bool(data.eval_results) == kept


def test_an_earlier_releases_card_is_brought_up_to_date_with_its_edits(tiny_model, tmp_path):
    old = (ROOT / "tests/formats/card-1/README.md").read_text()
    (path := tmp_path / "README.md").write_text(old.replace("## Limits\n", "## Limits\n\nIt mumbles.\n") + THANKS)
    with pytest.warns(VoiceGradWarning, match=r"out of date: limits\."):
        tiny_model().save_pretrained(tmp_path)
    card = ModelCard.load(path)
    assert "It mumbles." in card.text and card.text.endswith(THANKS) and card.text.count("## Voices") == 1
    assert "about a" in card.text and "bdl" not in card.text and "have not been measured" in card.text
    assert not card.data.eval_results


def test_a_card_from_elsewhere_is_left_alone(tiny_model, tmp_path):
    path = tmp_path / "README.md"
    path.write_bytes(b"# Mine\r\n\r\ncaf\xe9")
    tiny_model().save_pretrained(tmp_path)
    assert path.read_bytes() == b"# Mine\r\n\r\ncaf\xe9"
    path.write_text(unstamped := "---\nlibrary_name: voicegrad-hub\n---\n# VoiceGrad\n")
    with pytest.warns(VoiceGradWarning, match="out of date: all of it"):
        tiny_model().save_pretrained(tmp_path)
    assert path.read_text() == unstamped


def test_a_card_with_only_a_header_gets_our_text(tiny_model, tmp_path):
    (tmp_path / "README.md").write_text("---\nlicense: mit\n---\n")
    tiny_model().save_pretrained(tmp_path)
    card = ModelCard.load(tmp_path / "README.md")
    assert (card.data.license, card.data.pipeline_tag) == ("mit", "audio-to-audio") and "about a" in card.text


def test_pushing_keeps_what_was_written_on_the_hub(here, tiny_model):
    tiny_model().push_to_hub("me/voices")
    repo = here.repos["model", "me/voices"]
    repo.files["README.md"] += THANKS.encode()
    with pytest.warns(VoiceGradWarning, match="history"):
        tiny_model(["c"]).push_to_hub("me/voices")
    card = repo.files["README.md"].decode()
    assert card.endswith(THANKS) and "about c" in card and "about a" not in card


def test_a_folders_edits_are_pushed_unless_the_hub_has_others(here, tiny_model, saved):
    (saved / "README.md").write_text((saved / "README.md").read_text() + THANKS)
    assert main(["push", "me/voices", "--model", str(saved)]) == 0
    repo = here.repos["model", "me/voices"]
    assert repo.files["README.md"].endswith(THANKS.encode()) and b'("me/voices")' in repo.files["README.md"]
    repo.files["README.md"] += b"And to the Hub.\n"
    (saved / "README.md").write_text((saved / "README.md").read_text() + "And to nobody else.\n")
    with pytest.warns(VoiceGradWarning, match="were not pushed"):
        tiny_model().save_pretrained(saved, repo_id="me/voices", push_to_hub=True)
    assert repo.files["README.md"].endswith(b"To my sister.\nAnd to the Hub.\n")


def test_a_card_claims_only_what_its_networks_can_do(tiny_model):
    first, second = (str(tiny_model(**shape).generate_model_card()) for shape in ({}, {**OFFLINE, "prior_rank": 1}))
    for words in ("nothing above 8 kHz", "comes out voiced"):
        assert words in first and words not in second
    for words in ("full band", "new_voice"):
        assert words in second and words not in first
    assert "{{" not in first + second


def test_the_bundled_card_lists_the_languages_that_were_measured(model):
    assert {"en", "pl", "tr", "zh"} < set(model.generate_model_card().data.language)
