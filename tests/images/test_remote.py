import errno
import os
import pickle
import shutil
import time
from unittest.mock import Mock

import aiohttp
import numpy as np
import pytest
import rasterio
import tifffile
import yaozarrs
import zarr
from botocore.exceptions import ClientError, EndpointConnectionError, NoCredentialsError
from s3fs.errors import translate_boto_error

from anisotile import formats
from anisotile.errors import InputError, RunError
from anisotile.storage import remote
from anisotile.storage.remote import aws_settings, with_retries
from tests.images.copying import assert_reads_as, copy, noise, opened, pixels, sent
from tests.s3_server import s3  # noqa: F401

ARRAY = noise((3, 300, 400))


def fill(folder):
    """The same pixels in several forms. Some zarr chunks are rightly absent."""
    array = ARRAY.copy()
    array[:, :128, :128] = 0
    tifffile.imwrite(folder / "tiles.tif", array, photometric="minisblack", tile=(64, 64), compression="zlib")
    tifffile.imwrite(folder / "raw.tif", array, photometric="minisblack")
    zarr.create_array(folder / "2.zarr", data=array, chunks=(3, 128, 128), zarr_format=2)
    zarr.create_array(folder / "shards", data=array, chunks=(1, 64, 64), shards=(3, 128, 256))
    return array, ("tiles.tif", "raw.tif", "2.zarr", "shards")


@pytest.mark.parametrize("ranges", [True, False])
def test_reading_from_the_web(ranges, web):
    array, names = fill(web.folder)
    web.ranges, web.query = ranges, "signature=secret"
    for name in names:
        image = opened(f"{web.url}/{name}?signature=secret")
        assert_reads_as(sent(image), array)
        assert image.info.name == f"{web.url}/{name}"
    with pytest.raises(InputError, match="refused") as refusal:
        opened(f"{web.url}/tiles.tif?signature=stale")
    assert "stale" not in str(refusal.value)
    with pytest.raises(InputError, match="does not exist"):
        opened(f"{web.url}/gone.tif?signature=secret")


def test_a_window_fetches_a_small_part_of_the_file(web):
    tifffile.imwrite(web.folder / "a.tif", noise((2000, 2000)), tile=(128, 128), compression="zlib")
    opened(f"{web.url}/a.tif").read((slice(900, 1000), slice(900, 1000)))
    assert web.sent < (web.folder / "a.tif").stat().st_size / 20


def test_a_passing_fault_is_retried_and_a_lasting_one_is_never_zeros(web):
    array, names = fill(web.folder)
    for name in names:
        web.faults = [503, "cut"]
        image = opened(f"{web.url}/{name}")
        web.faults = [500, "cut", 429]
        np.testing.assert_array_equal(image.read(image.info.whole), array)
        for status, error in ((503, RunError), (403, InputError)):
            web.faults = [status] * 1000
            with pytest.raises(error, match=name):
                image.read((slice(0, 1), slice(200, 201), slice(300, 301)))


def test_reading_from_s3(s3):  # noqa: F811
    array, names = fill(s3.folder)
    for name in names:
        image = opened(f"{s3.url}/{name}")
        np.testing.assert_array_equal(image.read(image.info.whole), array)
    assert formats.list_inputs(f"{s3.url}/*.tif") == [f"{s3.url}/raw.tif", f"{s3.url}/tiles.tif"]
    assert formats.list_inputs(f"{s3.url}/shards") is None
    np.testing.assert_array_equal(pixels(f"{s3.url}/*.tif", stack="T"), [array, array])
    before = opened(f"{s3.url}/raw.tif").fingerprint()
    tifffile.imwrite(s3.folder / "raw.tif", array + 1, photometric="minisblack")
    time.sleep(0.1)  # for the server to notice
    assert opened(f"{s3.url}/raw.tif").fingerprint() != before
    with pytest.raises(InputError, match="does not exist"):
        opened(f"{s3.url}/gone.tif")


def test_the_settings_travel_with_the_image_and_the_keys_do_not(s3, monkeypatch):  # noqa: F811
    tifffile.imwrite(s3.folder / "a.tif", ARRAY[0])
    image = opened(f"{s3.url}/a.tif")
    message = pickle.dumps(image)
    assert os.environ["AWS_SECRET_ACCESS_KEY"].encode() not in message
    # As on a worker whose environment points elsewhere.
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{s3.endpoint}/elsewhere")
    np.testing.assert_array_equal(pickle.loads(message).read(image.info.whole), ARRAY[0])


def test_writing_to_s3(s3, tmp_path):  # noqa: F811
    tifffile.imwrite(s3.folder / "a.tif", ARRAY, photometric="minisblack", metadata={"axes": "CYX"})
    for name, write in [("b.tif", {}), ("c.zarr", {}), ("d.ome.zarr", {}), ("e.ome.zarr", {"ngff": "0.5"})]:
        copy(f"{s3.url}/a.tif", f"{s3.url}/{name}", **write)
        assert formats.read_record(f"{s3.url}/{name}")["input"]["name"] == f"{s3.url}/a.tif"
    np.testing.assert_array_equal(tifffile.imread(s3.folder / "b.tif"), ARRAY)
    for name in ("c.zarr", "d.ome.zarr/0", "e.ome.zarr/0"):
        np.testing.assert_array_equal(zarr.open_array(s3.folder / name, mode="r")[...], ARRAY)
    yaozarrs.validate_zarr_store(s3.folder / "e.ome.zarr")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_gdal_formats_on_s3(s3):  # noqa: F811
    with rasterio.open(s3.folder / "a.img", "w", "HFA", 400, 300, 3, dtype="uint16") as dataset:
        dataset.write(ARRAY)
    np.testing.assert_array_equal(pixels(f"{s3.url}/a.img"), ARRAY)


def test_an_unsigned_request_to_a_private_bucket_is_refused(s3, monkeypatch):  # noqa: F811
    shutil.copy(__file__, s3.folder / "a.tif")
    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
    with pytest.raises(InputError, match="AWS_NO_SIGN_REQUEST"):
        opened(f"{s3.url}/a.tif")


@pytest.mark.parametrize(("code", "error"), [("BadDigest", RunError), ("InvalidArgument", InputError)])
def test_an_upload_that_was_garbled_is_retried_and_a_bad_request_is_not(code, error):
    def request():
        raise translate_boto_error(ClientError({"Error": {"Code": code, "Message": "No BadDigest."}}, "PutObject"))

    with pytest.raises(error):
        with_retries(request, "s3://bucket/a")


def test_gdals_variables(monkeypatch):
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    variables = {
        "AWS_S3_ENDPOINT": "127.0.0.1:9",
        "AWS_HTTPS": "NO",
        "AWS_REQUEST_PAYER": "requester",
        "AWS_NO_SIGN_REQUEST": "no",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    settings = aws_settings()
    assert (settings["endpoint_url"], settings["requester_pays"], settings["anon"]) == (
        "http://127.0.0.1:9",
        True,
        False,
    )


def _s3_error(code, status):
    reply = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return translate_boto_error(ClientError(reply, "GetObject"))


@pytest.mark.parametrize(
    ("error", "raised", "attempts"),
    [
        (ConnectionResetError(), RunError, 6),
        (aiohttp.ClientPayloadError(), RunError, 6),
        (EndpointConnectionError(endpoint_url="http://127.0.0.1"), RunError, 6),
        (_s3_error("SlowDown", 503), RunError, 6),
        (_s3_error("PermanentRedirect", 301), InputError, 1),
        (NoCredentialsError(), InputError, 1),
        (_s3_error("NoSuchKey", 404), FileNotFoundError, 1),
        (TypeError(), TypeError, 1),
        (OSError(errno.ENOSPC, "No space left on device"), OSError, 1),
    ],
)
def test_only_network_errors_are_retried(error, raised, attempts, monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0,) * 5)
    request = Mock(side_effect=error)
    with pytest.raises(raised):
        with_retries(request, "s3://bucket/a")
    assert request.call_count == attempts
