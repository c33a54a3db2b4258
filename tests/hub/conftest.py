import pytest


@pytest.fixture
def saved(tiny_model, tmp_path):
    tiny_model().save_pretrained(tmp_path / "model")
    return tmp_path / "model"


@pytest.fixture
def here(hub, monkeypatch):
    """The stand-in, for calls that are made in this process."""
    return hub.attach(monkeypatch)
