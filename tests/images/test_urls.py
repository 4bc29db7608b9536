"""Signed addresses reach the server as they are, through any proxy, and reach nothing else."""

import http.client
import json
import logging
import os
import pickle
import traceback
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import numcodecs
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import anisotile
from anisotile import storage
from anisotile.cli import main
from anisotile.errors import Error, InputError, RunError
from anisotile.redaction import redacted
from anisotile.storage.web import proxy_for
from tests.images.copying import NO_STEPS, noise, opened, pixels, sent
from tests.s3_server import s3  # noqa: F401
from tests.web_server import Handler, serve

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
SECRET = "hush"
QUERY = f"Credential=me%40org%2F{SECRET}%3A1%2C2&Signature=a%2bb%3D{SECRET}%7E::+/"
ARRAY = noise((300, 400))
PLACE = rasterio.Affine(10, 0, 500, 0, -10, 900)
VRT = """<VRTDataset rasterXSize="400" rasterYSize="300"><VRTRasterBand dataType="UInt16" band="1"><SimpleSource>
<SourceFilename relativeToVRT="1">../a b.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"""


@pytest.fixture
def site(web, monkeypatch):
    """Files of every kind of reader. The server wants the exact query, and refuses HEAD."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    folder = web.folder = web.folder / "site"
    (folder / "sub").mkdir(parents=True)
    tifffile.imwrite(folder / "a b.tif", ARRAY, compression="zlib", tile=(64, 64))
    (folder / "sub/a.vrt").write_text(VRT)
    zarr.create_array(folder / "a.zarr", data=ARRAY, chunks=(128, 128))
    rare = {"zarr_format": 2, "compressors": numcodecs.BZ2(), "chunks": (128, 128)}
    zarr.create_array(folder / "rare.zarr", data=ARRAY, **rare)
    lossless = {"reversible": True, "quality": 100, "blockxsize": 128, "blockysize": 128}
    for name, driver, more in (("a.jp2", "JP2OpenJPEG", lossless), ("a.img", "HFA", {})):
        with rasterio.open(folder / name, "w", driver, 400, 300, 1, dtype="uint16", transform=PLACE, **more) as out:
            out.write(ARRAY, 1)
    # GDAL hangs up once it has seen a file's size.
    web.handle_error = lambda *_: None
    web.query, web.names = QUERY, ("a%20b.tif", "a b.tif", "sub/a.vrt", "a.zarr", "rare.zarr", "a.jp2", "a.img")
    web.signed = lambda name: f"{web.url}/{name}?{QUERY}"
    return web


def enlarge(path):
    """Beyond what GDAL fetches on opening."""
    with rasterio.open(path) as small:
        profile = small.profile | {"width": 1500, "height": 1500}
    with rasterio.open(path, "w", **profile) as large:
        large.write(noise((1500, 1500)), 1)


class Proxy(Handler):
    """Passes requests on, to this machine only."""

    def do_GET(self):
        target = urlsplit(self.path)
        assert target.hostname == "127.0.0.1"
        self.server.seen.append(self.headers["Proxy-Authorization"])
        connection = http.client.HTTPConnection(target.netloc)
        connection.request(self.command, self.path.partition(target.netloc)[2], headers=dict(self.headers))
        reply = connection.getresponse()
        self.send_response_only(reply.status)
        for header in reply.getheaders():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(reply.read())
        connection.close()

    do_HEAD = do_GET


@pytest.fixture
def proxy():
    yield from serve(Proxy, seen=[])


class Redirector(Handler):
    def do_GET(self):
        self.answer(302, b"", {"Location": self.server.target(self.path[1:])})


@pytest.fixture
def redirector(site):
    yield from serve(Redirector, target=site.signed)


def test_every_reader_sends_the_signature_as_it_is(site):
    for name in site.names:
        image = sent(opened(site.signed(name)))
        rows = [(slice(start, start + 100), slice(0, 400)) for start in (0, 100, 200)]
        with ThreadPoolExecutor(3) as pool:
            np.testing.assert_array_equal(np.vstack(list(pool.map(image.read, rows))), ARRAY)
    for name in ("a.jp2", "a.img"):
        assert opened(site.signed(name)).info.spacing == (10, 10)


def test_a_redirection_to_a_signed_address(redirector, site):
    # In following one, newer releases of curl put escapes into capitals, as signers write them anyway.
    site.query = QUERY.replace("%2b", "%2B")
    redirector.target = lambda name: f"{site.url}/{name}?{site.query}"
    for name in ("a%20b.tif", "a.jp2"):
        np.testing.assert_array_equal(pixels(f"{redirector.url}/{name}"), ARRAY)
    redirector.target = lambda name: f"/{name}"
    with pytest.raises(InputError, match="redirects without end"):
        opened(f"{redirector.url}/a.tif")


def test_gdal_needs_ranges_and_that_is_said(site):
    site.ranges = False
    enlarge(site.folder / "a.jp2")
    with pytest.raises(InputError, match="cannot send parts of a file"):
        pixels(site.signed("a.jp2"))


@pytest.mark.parametrize(
    ("status", "error", "words"), [(507, RunError, "times in a row"), (403, InputError, "refused")]
)
@pytest.mark.parametrize("name", ["a.jp2", "a.img", "rare.zarr"])
def test_a_failing_server_is_not_taken_for_a_corrupt_file(name, status, error, words, site):
    if not name.endswith("zarr"):
        enlarge(site.folder / name)
    image = opened(site.signed(name))
    site.faults = [status] * 1000
    with pytest.raises(error, match=words):
        image.read(image.info.whole)


@pytest.mark.parametrize("variable", ["HTTP_PROXY", "http_proxy", "ALL_PROXY"])
def test_the_proxy_is_used_unless_the_host_is_exempt(variable, site, proxy, monkeypatch):
    monkeypatch.setenv(variable, proxy.url.replace("://", "://me:pw@"))
    for name in site.names:
        proxy.seen.clear()
        np.testing.assert_array_equal(pixels(site.signed(name)), ARRAY)
        assert set(proxy.seen) == {"Basic bWU6cHc="}
    proxy.seen.clear()
    monkeypatch.setenv("NO_PROXY", "localhost, 127.0.0.1")
    np.testing.assert_array_equal(pixels(site.signed("a.jp2")), ARRAY)
    assert not proxy.seen


def test_s3_goes_through_the_proxy(s3, proxy, monkeypatch):  # noqa: F811
    tifffile.imwrite(s3.folder / "a.tif", ARRAY)
    for name in ("NO_PROXY", "no_proxy", "http_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    np.testing.assert_array_equal(pixels(f"{s3.url}/a.tif"), ARRAY)
    assert proxy.seen


@pytest.mark.parametrize(
    ("exempt", "url", "direct"),
    [
        ("*", "http://a.test/x", True),
        (".a.test", "http://me:pw@data.a.test/x", True),
        ("a.test", "http://nota.test/x", False),
        ("a.test:81", "http://a.test:81/x", True),
        ("127.0.0.0/8", "http://127.0.0.9/x", True),
        ("", "https://a.test/x", True),
    ],
)
def test_which_hosts_are_exempt(exempt, url, direct, monkeypatch):
    monkeypatch.setattr(os, "environ", {"HTTP_PROXY": "127.0.0.1:9", "NO_PROXY": exempt})
    assert proxy_for(url) == (None if direct else "http://127.0.0.1:9")


def test_no_failure_tells_a_secret(site, tmp_path, capfd, caplog):
    caplog.set_level(logging.DEBUG, "anisotile")
    caplog.set_level(logging.DEBUG, "rasterio")
    for name in ("a.jp2", "a b.tif"):
        (site.folder / f"cut {name}").write_bytes((site.folder / name).read_bytes()[:300])
    (site.folder / "noise.bin").write_bytes(bytes(range(256)))
    (site.folder / "a.vrt").write_text(VRT.replace("../a b", "gone"))
    sound, output = site.signed("a.zarr"), str(tmp_path / "out.tif")
    host = site.url.partition("://")[2]
    sources = [site.signed(name) for name in ("cut a.jp2", "cut a b.tif", "noise.bin", "a.vrt", "gone.tif")]
    sources += [f"{site.url}/a.jp2?sig={SECRET}", f"http://me:{SECRET}@{host}/a.jp2", f"http://me:a/{SECRET}@{host}/a"]
    sources += [f"nosuch://me:{SECRET}@{host}/a.tif?token={SECRET}", f"zip://a.tif::{site.signed('noise.bin')}"]
    sources += [f'NETCDF:"{site.signed("noise.bin")}":sst', f"/vsizip/{{/vsicurl/{site.signed('noise.bin')}}}/a.tif"]
    calls = [(source, output, NO_STEPS) for source in sources]
    calls += [(sound, site.signed("out.czi"), NO_STEPS), (sound, output, site.signed("gone.yaml"))]
    calls += [(sound, output, NO_STEPS | {"image": {key: site.signed("gone.tif")}}) for key in ("mask", "axes")]
    for arguments in calls:
        with pytest.raises(Error) as caught:
            anisotile.run(*arguments)
        told = "".join(traceback.format_exception(caught.value))
        assert SECRET not in told, told
        assert SECRET.encode() not in pickle.dumps(caught.value.args)
    assert main(["info", sound, sound, "--debug", "--json"]) == 2
    assert SECRET not in "".join(capfd.readouterr()) + caplog.text


def test_no_result_holds_a_secret(site, tmp_path, capsys, monkeypatch):
    tifffile.imwrite(site.folder / "mask.tif", (ARRAY > 90).astype("uint8"))
    monkeypatch.chdir(tmp_path)
    os.mkdir("out")
    settings = ["-c", "lorentzian", "--json", f"--set=image.mask={site.signed('mask.tif')}"]
    settings += [f"--set=conductance.map={site.signed('a%20b.tif')}", "--set=schedule.iterations=1"]

    def interrupt(*_):
        raise KeyboardInterrupt

    assert main(["info", site.signed("a.jp2"), "--json"]) == 0
    assert main(["plan", site.signed("a.jp2"), *settings]) == 0
    assert main(["run", site.signed("sub/a.vrt"), "out/{name}.npy", *settings]) == 0
    monkeypatch.setattr("anisotile.tiles.pipeline.Pipeline.assemble", interrupt)
    assert main(["run", site.signed("a.jp2"), "out/b.tif", *settings]) == 130
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert {"a.npy.json", "journal.json"} <= {path.name for path in files}
    assert not [path for path in files if SECRET.encode() in path.read_bytes()]
    assert SECRET not in "".join(capsys.readouterr())


@pytest.mark.parametrize("compressor", [None, numcodecs.BZ2()])
@pytest.mark.parametrize("separator", "./")
def test_an_old_zarr_that_names_no_separator_and_lacks_most_chunks(separator, compressor, web, s3):  # noqa: F811
    array = np.zeros((40, 30), "uint16")
    array[36:, 3:9] = 7
    keys = {"name": "v2", "separator": separator}
    for folder in (web.folder, s3.folder):
        options = {"zarr_format": 2, "chunks": (4, 10), "chunk_key_encoding": keys, "compressors": compressor}
        zarr.create_array(folder / "a.zarr", data=array, **options)
        document = json.loads((folder / "a.zarr/.zarray").read_text())
        del document["dimension_separator"]
        (folder / "a.zarr/.zarray").write_text(json.dumps(document))
    for place in (web.folder, web.url, s3.url):
        np.testing.assert_array_equal(pixels(f"{place}/a.zarr"), array)


@pytest.mark.parametrize(
    ("path", "public"),
    [
        ("https://me:p@ss@host/a.tif?X-Amz-Signature=1#x", "https://host/a.tif"),
        ("https://host:8080/me@org/a.tif?token", "https://host:8080/me@org/a.tif"),
        ("http://[::1]:80/a@b.tif", "http://[::1]:80/a@b.tif"),
        ("s3://key:se/cr+et@bucket/z?.tif", "s3://bucket/z?.tif"),
        ("az://box/a.tif?sv=1&sig=2", "az://box/a.tif"),
        ("zip://a.tif::sftp://me:pw@host/a.zip", "zip://a.tif::sftp://host/a.zip"),
        ('NETCDF:"/vsicurl/https://host/a.nc?sig=1":sst', 'NETCDF:"/vsicurl/https://host/a.nc":sst'),
        ("/vsicurl?url=https%3A%2F%2Fhost%2Fa.tif%3Fsig%3D1", "/vsicurl"),
        ("PG:dbname=a password=pw table=b", "PG:dbname=a password=… table=b"),
        ("me@home/what?a=b.tif", "me@home/what?a=b.tif"),
    ],
)
def test_public_name(path, public):
    assert storage.public_name(path) == public


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.sampled_from(["http", "https", "s3", "gs", "abfs", "sftp", "tcp"]),
    st.text("abc0+/=%-_.~:", max_size=9).map(lambda text: f"{SECRET}{text}{SECRET}"),
    st.sampled_from(["Cannot open {}.", "'{}' failed", "({}), and so on", "`/vsicurl/{}' not recognized"]),
)
def test_an_address_in_a_sentence_loses_its_secrets_and_nothing_else(scheme, secret, sentence):
    url = f"{scheme}://me:{secret}@host/a.tif?key={secret}"
    assert redacted(sentence.format(url)) == sentence.format(f"{scheme}://host/a.tif")


def test_a_header_that_gdal_misses_beside_a_signed_address_is_not_called_damage(site):
    with rasterio.open(site.folder / "cube.raw", "w", "ENVI", 400, 300, 1, dtype="uint16") as out:
        out.write(ARRAY, 1)
    with pytest.raises(InputError, match="download both") as caught:
        opened(site.signed("cube.hdr"))
    assert SECRET not in str(caught.value)
