import pytest

from anisotile.formats.inputs import opening


@pytest.fixture(autouse=True)
def _small_files_act_large(monkeypatch):
    monkeypatch.setattr(opening, "KEEP_BYTES", 0)
