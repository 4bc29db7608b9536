"""Requests to object stores and web servers: their settings, and retries."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from anisotile.errors import InputError, RunError
from anisotile.redaction import public_name as public_name

T = TypeVar("T")
#: The pause before each further attempt, in seconds.
PAUSES = (0.2, 0.5, 1.0, 2.0, 4.0)
_GARBLED_UPLOAD = ("IncompleteBody", "BadDigest")
_client_settings: ContextVar[dict[str, Any] | None] = ContextVar("aws_settings", default=None)


def is_remote(path: str) -> bool:
    return bool(re.match(r"([a-z0-9]+::)*(?!file://)[a-z][a-z0-9+.-]+://", path, re.IGNORECASE))


def is_web(path: str) -> bool:
    return path.lower().startswith(("http://", "https://"))


@contextmanager
def using_aws_settings(settings: dict[str, Any]) -> Iterator[None]:
    """Make this thread take a client's `aws_settings` for its own."""
    token = _client_settings.set(settings)
    try:
        yield
    finally:
        _client_settings.reset(token)


def aws_settings() -> dict[str, Any]:
    """s3fs options for GDAL's environment variables. They hold no secret, so they can travel to workers."""
    if settings := _client_settings.get():
        return settings

    def switch(name: str, default: str) -> bool:
        return (os.environ.get(name) or default).upper() not in ("NO", "FALSE", "OFF", "0")

    endpoint = next(
        filter(None, map(os.environ.get, ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_S3_ENDPOINT"))), None
    )
    if endpoint and "://" not in endpoint:
        endpoint = ("https://" if switch("AWS_HTTPS", "YES") else "http://") + endpoint
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    return {
        "anon": switch("AWS_NO_SIGN_REQUEST", "NO"),
        "requester_pays": os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester",
        "endpoint_url": endpoint,
        "client_kwargs": {"region_name": region} if region else {},
    }


def filesystem(url: str, settings: dict[str, Any] | None = None) -> tuple[Any, str]:
    """The fsspec filesystem of a path or URL, and the path within it. It keeps its settings when pickled."""
    import fsspec

    if is_web(url):
        # fsspec would look for a chain of protocols in the query string.
        return fsspec.filesystem("http"), url
    # Where fsspec itself asks a web server, as for a file in an archive there.
    web = {"encoded": True, "client_kwargs": {"trust_env": True, "requote_redirect_url": False}}
    options: dict[str, Any] = dict.fromkeys(re.findall(r"::(https?)://", url), web)
    on_s3 = url.startswith(("s3://", "s3a://"))
    if on_s3:
        options = {
            **(settings or aws_settings()),
            "use_listings_cache": False,
            "config_kwargs": {
                "retries": {"mode": "standard", "total_max_attempts": 2},
                # Some servers answer a request for a range with the checksum of the whole object.
                "request_checksum_calculation": "when_required",
                "response_checksum_validation": "when_required",
            },
        }
    try:
        return tuple(fsspec.url_to_fs(url, **options))
    except (ImportError, ValueError) as error:
        remedy = 'S3 needs an extra: run pip install ".[s3]" in the anisotile folder.' if on_s3 else f"{error}."
        raise InputError(f"Cannot reach {public_name(url)}. {remedy}") from error


def with_retries(request: Callable[[], T], url: str) -> T:
    """Repeat a request if the network or the server fails. Any other error is raised at once."""
    pauses = iter(PAUSES)
    while True:
        try:
            return request()
        except Exception as error:
            cause = str(error).rstrip(".") or type(error).__name__
            if _is_refusal(error):
                remedy = "Check the address, and that it has not expired."
                if url.startswith("s3"):
                    remedy = (
                        "Check the AWS credentials. A public bucket needs AWS_NO_SIGN_REQUEST=YES, "
                        "and one where the requester pays needs AWS_REQUEST_PAYER=requester."
                    )
                raise InputError(f"Access to {public_name(url)} was refused ({cause}). {remedy}") from None
            if not _is_network_error(error):
                raise
            if (pause := next(pauses, None)) is None:
                raise RunError(
                    f"{public_name(url)} failed {len(PAUSES) + 1} times in a row ({cause}). "
                    "Check the address and the network, then run the same command again."
                ) from None
            time.sleep(pause)


def _is_network_error(error: Exception) -> bool:
    import aiohttp

    kinds: list[type[Exception]] = [ConnectionError, TimeoutError, aiohttp.ClientError]
    with suppress(ImportError):
        from botocore import exceptions, parsers

        kinds += [exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError]
        kinds += [parsers.ResponseParserError]
    code, status = _s3_reply(error)
    return isinstance(error, tuple(kinds)) or status >= 500 or status in (408, 409, 429) or code in _GARBLED_UPLOAD


def _is_refusal(error: Exception) -> bool:
    if isinstance(error, FileNotFoundError) or _is_network_error(error):
        return False
    # botocore raises its own errors for missing credentials and invalid settings.
    from_s3 = bool(_s3_reply(error)[0]) or type(error).__module__ == "botocore.exceptions"
    return from_s3 or isinstance(error, PermissionError)


def _s3_reply(error: Exception) -> tuple[str, int]:
    """The error code and the HTTP status of an S3 server, which s3fs keeps in the cause of its OSError."""
    reply = getattr(error.__cause__, "response", None)
    if not isinstance(reply, dict):
        return "", 0
    return reply.get("Error", {}).get("Code", ""), reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
