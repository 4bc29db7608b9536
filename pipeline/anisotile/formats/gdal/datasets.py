"""GDAL's open datasets: how it reaches a file, and what its failures mean."""

import contextlib
import logging
import os
import queue
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote, urljoin, urlsplit
from xml.etree import ElementTree

from anisotile.errors import InputError
from anisotile.formats.base.gdal_names import GdalName
from anisotile.redaction import redact_record, redacted
from anisotile.storage.location import Damage, Location
from anisotile.storage.remote import is_web
from anisotile.storage.web import named_proxy, quoted

#: GDAL's own default is a twentieth of the machine's memory, whatever the budget.
CACHE_BYTES = 32 * 2**20
#: Failures to reach a file, such as a VRT's source, which say nothing about its content.
UNREACHABLE = re.compile(r"No such file|does not exist in the file system|Permission denied|HTTP (response|error)|CURL")

for _name in ("rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io"):
    logging.getLogger(_name).addFilter(redact_record)


def _gdal_options(file: Location) -> dict[str, Any]:
    options: dict[str, Any] = {"GDAL_CACHEMAX": CACHE_BYTES, "GDAL_HTTP_MAX_RETRY": 5, "GDAL_HTTP_RETRY_DELAY": 0.5}
    # A signature is for GET alone.
    options["CPL_VSIL_CURL_USE_HEAD"] = False
    # curl knows only the lower-case http_proxy. It does heed NO_PROXY.
    if (proxy := named_proxy("http")) and not {"GDAL_HTTP_PROXY", "GDAL_HTTPS_PROXY"} & set(os.environ):
        options |= {"GDAL_HTTP_PROXY": proxy, "GDAL_HTTPS_PROXY": named_proxy("https") or ""}
    settings = file.settings or {}
    if endpoint := settings.get("endpoint_url"):
        parts = urlsplit(endpoint)
        options |= {"AWS_S3_ENDPOINT": parts.netloc, "AWS_HTTPS": parts.scheme == "https", "AWS_VIRTUAL_HOSTING": False}
    if settings.get("anon"):
        options["AWS_NO_SIGN_REQUEST"] = True
    if settings.get("requester_pays"):
        options["AWS_REQUEST_PAYER"] = "requester"
    return options


def _gdal_path(file: Location) -> str:
    if not is_web(file.path):
        return file.path.replace("s3://", "/vsis3/", 1) if file.remote else file.path
    base, mark, query = file.parts
    # GDAL takes an address that ends with a slash, as a signature may, for a folder.
    ending = quoted(mark + query) + "#" * query.endswith("/")
    if not (query and b"<VRTDataset" in file.head):
        return f"/vsicurl/{quoted(base)}{ending}"
    # GDAL would leave the signature out of the addresses of the sources.
    root = ElementTree.fromstring(file.read())
    for source in root.iterfind(".//*[@relativeToVRT='1']"):
        if source.text and not source.text.startswith("/") and "://" not in source.text:
            source.text = f"/vsicurl/{urljoin(quoted(base), quote(source.text))}{ending}"
            source.set("relativeToVRT", "0")
    return ElementTree.tostring(root, encoding="unicode")


class Datasets:
    """Those of one file. Each serves one thread at a time."""

    def __init__(self, file: Location, name: str, given: GdalName | None) -> None:
        self.file, self.name, self.options = file, name, _gdal_options(file)
        self.path = _gdal_path(file)
        if given:
            self.path = given.file if given.opaque else given.before + self.path + given.after
        self._is_one_file = not (given and given.before.upper().startswith("ZARR"))
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def choose(self, subdataset: str) -> None:
        self.path = subdataset
        self.close()

    def close(self) -> None:
        """Those that are not in use. Windows deletes no file that is open."""
        while not self._idle.empty():
            self._idle.get().close()

    @contextlib.contextmanager
    def one(self) -> Iterator[Any]:
        import rasterio

        with rasterio.Env(**self.options):
            try:
                try:
                    dataset = self._idle.get_nowait()
                except queue.Empty:
                    dataset = rasterio.open(self.path)
                yield dataset
            except rasterio.errors.RasterioError as error:
                raise self._explained(error) from error
            self._idle.put(dataset)
        self._check_server()

    def _check_server(self) -> None:
        """To GDAL, a server that stops answering is a file that ends too soon. Some drivers then give zeros."""
        if self._is_one_file and self.file.remote:
            Location(self.file.path, self.file.settings).stamp  # noqa: B018

    def _explained(self, error: Exception) -> Exception:
        cause = redacted(str(error.__cause__ or error).replace(self.path, self.name)).rstrip(".!")
        self._check_server()
        if "Range downloading not supported" in cause:
            return InputError(f"The server of {self.name} cannot send parts of a file. Download it first.")
        if UNREACHABLE.search(cause):
            return InputError(f"GDAL cannot read {self.name}: {cause}. Check the paths.")
        return Damage(cause)
