import numpy as np
import pytest

from tests.execute.cases import noise


@pytest.fixture(autouse=True)
def pixels(tmp_path, monkeypatch):
    """Those of in.npy, in a folder that is made the current one."""
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", array := noise((40, 50)))
    return array
