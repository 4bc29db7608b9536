"""Names that differ only in letter case or in Unicode form lose no result, whatever the disk makes of them."""

import os
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import anisotile
from anisotile.errors import ConfigError, InputError
from anisotile.storage import names
from tests.execute.cases import snapshot
from tests.execute.test_resuming import pixels_of
from tests.platforms.cases import copy


@pytest.fixture(params=["this disk", "a Mac's disk"])
def are_one(request, monkeypatch):
    """Whether the disk takes two names for one."""

    def on_a_mac(first, second):
        return unicodedata.normalize("NFD", first.lower()) == unicodedata.normalize("NFD", second.lower())

    def here(first, second):
        Path("trial", first).mkdir(parents=True, exist_ok=True)
        return Path("trial", second).exists()

    if request.param == "this disk":
        return here
    monkeypatch.setattr(names, "_are_one_name", lambda folder, *pair: on_a_mac(*pair))
    return on_a_mac


@pytest.mark.parametrize(
    "pair", [("A", "a"), ("\xe9", "e\u0301"), ("\xc9", "\xe9"), ("stra\xdfe", "strasse")], ids=ascii
)
@pytest.mark.parametrize("output", ["out/{name}.tif", "out/{name}/clean.zarr"])
def test_two_outputs_never_share_a_file(pair, output, are_one, pixels):
    for number, name in enumerate(pair):
        os.makedirs(f"in/{number}")
        np.save(f"in/{number}/{name}.npy", pixels + number)
    if are_one(*pair):
        before = snapshot(Path())
        with pytest.raises(InputError, match=r"would both be written to .*on this disk is also"):
            copy("in/*/*.npy", output, overwrite=True)
        assert snapshot(Path()) == before
    else:
        copy("in/*/*.npy", output, overwrite=True)
        for number, name in enumerate(pair):
            np.testing.assert_array_equal(pixels_of(output.format(name=name)), pixels + number)


def test_a_work_dir_is_not_hidden_in_the_output_by_its_case(are_one):
    if are_one("out", "OUT"):
        with pytest.raises(ConfigError, match="inside the output"):
            copy("in.npy", "out.zarr", execution={"work_dir": "OUT.zarr/work"})
    else:
        assert copy("in.npy", "out.zarr", execution={"work_dir": "OUT.zarr/work"})["tiles_computed"]


@pytest.mark.parametrize(("pair", "series"), [(("T", "t"), "all"), (("X", "x"), "X")], ids=["images", "a coordinate"])
def test_two_variables_never_share_a_folder(pair, series, are_one, pixels):
    dataset = xr.Dataset({name: (("y", "x"), pixels * 1.5 + ord(name)) for name in {*pair} - {"x"}}, {"x": range(50)})
    dataset.to_netcdf("in.nc")
    if are_one(*pair):
        with pytest.raises(anisotile.Error, match=r"cannot both be stored.*\.nc"):
            copy("in.nc", "out.zarr", image={"series": series})
        assert not os.path.exists("out.zarr")
    else:
        copy("in.nc", "out.zarr", image={"series": series})
        xr.testing.assert_equal(xr.open_zarr("out.zarr"), dataset)
