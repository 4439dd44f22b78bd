import pytest

from cmbexplorer.runs import service
from cmbexplorer.runs.options import Settings


@pytest.fixture
def configure(monkeypatch):
    """Makes the process's service anew, as on a machine with two cores."""
    monkeypatch.setenv("CMBEXPLORER_THREADS", "2")
    yield lambda **settings: service.configure(Settings(**settings))
    monkeypatch.undo()
    service.configure(Settings())


@pytest.fixture
def host(configure):
    return configure()
