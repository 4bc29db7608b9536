"""Requests to a web server: for ranges, through any proxy, and to exactly the address that was signed."""

import ipaddress
import os
import re
from typing import Any, NamedTuple
from urllib import request
from urllib.parse import quote, urljoin, urlsplit

from anisotile.errors import InputError, format_bytes
from anisotile.redaction import public_name, remember

#: A server that ignores ranges sends the whole file, which is then kept in memory.
WHOLE_FILE_LIMIT = 256 * 2**20
MAX_REDIRECTS = 10


class RangeResponse(NamedTuple):
    """A web server's response to a request for a range."""

    #: The range that was asked for, or the whole resource if the server ignores ranges.
    data: bytes
    size: int
    version: str


def _variable(name: str) -> str:
    return os.environ.get(name, os.environ.get(name.upper(), ""))


def named_proxy(scheme: str) -> str | None:
    """What HTTP_PROXY, HTTPS_PROXY or ALL_PROXY says, in either case. aiohttp cannot use a SOCKS proxy."""
    proxy = _variable(f"{scheme}_proxy") or _variable("all_proxy")
    return None if not proxy or proxy.startswith("socks") else proxy if "://" in proxy else f"http://{proxy}"


def proxy_for(url: str) -> str | None:
    """The proxy for an address, unless NO_PROXY exempts its host."""
    parts = urlsplit(url)
    if not (proxy := named_proxy(parts.scheme)):
        return None
    exempt = _variable("no_proxy")
    listed = request.proxy_bypass_environment(parts.netloc.rpartition("@")[2], {"no": exempt})  # type: ignore[attr-defined]
    within = any(_in_network(parts.hostname or "", entry.strip()) for entry in exempt.split(","))
    return None if listed or within else proxy


def _in_network(host: str, network: str) -> bool:
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(network, strict=False)
    except ValueError:
        return False


def quoted(text: str) -> str:
    """Escape the characters that a URL may not hold, such as spaces. Existing escapes are kept."""
    return quote(re.sub("%(?![0-9A-Fa-f]{2})", "%25", text), safe="%/:?#@!$&'()*+,;=[]|^")


def _verbatim(url: str) -> Any:
    """Left to itself, aiohttp would undo escapes such as %2F, and a signature covers the exact text."""
    from yarl import URL

    origin, rest = re.split(r"(?<=[^:/])(?=[/?]|$)", url.partition("#")[0], maxsplit=1)
    try:
        return URL(str(URL(origin)) + quoted(rest), encoded=True)
    except ValueError:
        raise InputError(
            f"{public_name(url)} is not a valid address. In a password, write / as %2F, ? as %3F and # as %23."
        ) from None


def web_get(fs: Any, url: str, start: int, stop: int | None) -> RangeResponse:
    """Ask for a range of a web resource. A negative start counts from the end.

    fsspec's own calls take any failure to find a size for a missing file, and assume that ranges work.
    """
    from fsspec.asyn import get_loop, sync

    headers = {}
    if start or stop is not None:
        span = str(start) if start < 0 else f"{start}-{'' if stop is None else stop - 1}"
        headers = {"Range": f"bytes={span}", "Accept-Encoding": "identity"}

    async def get() -> RangeResponse:
        import aiohttp

        session, address = await fs.set_session(), url
        options = {"headers": headers, "timeout": aiohttp.ClientTimeout(sock_connect=15, sock_read=60)}
        # A redirection may lead to a signed address too, and to one that has another proxy.
        for _ in range(MAX_REDIRECTS):
            exact, proxy = _verbatim(address), proxy_for(address)
            async with session.get(exact, proxy=proxy, allow_redirects=False, **options) as response:
                if response.status not in (301, 302, 303, 307, 308) or "Location" not in response.headers:
                    return await _read_response(response, public_name(url), ranged=bool(headers))
                remember(address := urljoin(address, response.headers["Location"]))
        raise InputError(f"{public_name(url)} redirects without end. Check the address.")

    result: RangeResponse = sync(get_loop(), get)
    return result


async def _read_response(response: Any, name: str, ranged: bool) -> RangeResponse:
    status = response.status
    version = response.headers.get("ETag") or response.headers.get("Last-Modified", "")
    if status == 416:
        return RangeResponse(b"", 0, version)
    if status in (404, 410):
        raise FileNotFoundError(name)
    if status >= 400:
        temporary = status >= 500 or status in (408, 429)
        raise (ConnectionError if temporary else PermissionError)(f"HTTP {status} {response.reason}")
    if status == 206:
        return RangeResponse(await response.read(), int(response.headers["Content-Range"].split("/")[1]), version)
    if ranged and (response.content_length or 0) > WHOLE_FILE_LIMIT:
        raise InputError(
            f"The server of {name} cannot send parts of a file, and this one is over "
            f"{format_bytes(WHOLE_FILE_LIMIT)}. Download it first."
        )
    data = await response.read()
    return RangeResponse(data, len(data), version)
