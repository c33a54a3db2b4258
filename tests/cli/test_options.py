"""An option that could be taken for another, or that would undo an earlier one, is refused."""

import importlib.metadata

import pytest

from voicegrad_hub import cli
from voicegrad_train import cli as train

CONVERT = "convert in.wav --output out.wav --speaker slt"


@pytest.mark.parametrize(
    ("main", "words", "message"),
    [
        (cli.main, f"{CONVERT} --start 3", "unrecognized arguments: --start 3"),
        (cli.main, f"{CONVERT} --p 3", "unrecognized arguments: --p 3"),
        (cli.main, f"{CONVERT} --speaker bdl", "--speaker: was given twice"),
        (cli.main, f"{CONVERT} --output other.wav", "--output: was given twice"),
        (cli.main, f"{CONVERT} --keep-background --drop-background", "not allowed with"),
        (cli.main, f"{CONVERT} --overwrite --resume", "not allowed with"),
        (cli.main, "live --speaker slt --m x", "unrecognized arguments: --m x"),
        (cli.main, "live --reference a.voice --reference b.voice", "--reference: was given twice"),
        (cli.main, "demo --m x", "unrecognized arguments: --m x"),
        (cli.main, "speakers --model a --model b", "--model: was given twice"),
        (cli.main, "push me/voices --pub", "unrecognized arguments: --pub"),
        (cli.main, "push me/voices --public --private", "not allowed with"),
        (cli.main, "push-space me/demo --s 300", "unrecognized arguments: --s 300"),
        (train.main, "fit recipe.toml --output out --step 3", "unrecognized arguments: --step 3"),
        (train.main, "evaluate --reports unseen --reports room", "--reports: was given twice"),
    ],
)
def test_it_is_refused(capsys, main, words, message):
    with pytest.raises(SystemExit, match="2"):
        main(words.split())
    assert message in capsys.readouterr().err


def test_the_version_is_told(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"voicegrad {importlib.metadata.version('voicegrad-hub')}\n"
