import pytest

from anisotile.formats.base import image
from anisotile.storage import remote


@pytest.fixture(autouse=True)
def _small_files_act_large(monkeypatch):
    """Without this, most test images would be decoded once and kept, and partial reads would go untested."""
    monkeypatch.setattr(image, "KEEP_BYTES", 0)


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0.0, 0.0, 0.0))
