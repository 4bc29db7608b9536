import pytest

from anisotile.formats.base import image


@pytest.fixture(autouse=True)
def _small_files_act_large(monkeypatch):
    monkeypatch.setattr(image, "KEEP_BYTES", 0)
