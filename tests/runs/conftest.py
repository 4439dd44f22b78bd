import pytest

from cmbexplorer.runs import service
from cmbexplorer.runs.options import Options


@pytest.fixture
def configure(monkeypatch):
    """Makes the process's service anew, as on a machine with two cores."""
    monkeypatch.setenv("CMBEXPLORER_THREADS", "2")
    yield lambda **options: service.configure(Options(**options))
    monkeypatch.undo()
    service.configure(Options())


@pytest.fixture
def host(configure):
    return configure()
