import pytest


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The folder in which a module's server runs."""
    return tmp_path_factory.mktemp("server")
