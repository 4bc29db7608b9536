import json
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from anisotile.cli import main
from tests.specimens import scene, with_noise


@pytest.fixture
def noisy(tmp_path, monkeypatch):
    """The pixels of in.tif, in a folder that is made the current one."""
    monkeypatch.chdir(tmp_path)
    pixels = np.rint(with_noise(10 * scene(128) + 500, 100)).astype(np.uint16)
    tifffile.imwrite("in.tif", pixels)
    return pixels


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert found == status, err
        assert "Traceback" not in err
        data = json.loads(out, parse_constant=pytest.fail) if "--json" in arguments else None
        return SimpleNamespace(out=out, err=err, json=data)

    return call
