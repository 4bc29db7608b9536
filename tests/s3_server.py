"""A real S3 server on loopback. A test module gets the fixture by `from tests.s3_server import s3`."""

import os
import shutil
import socket
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

KEY, SECRET = "test-key", "test-secret"


@dataclass(frozen=True)
class Bucket:
    #: As in f"{s3.url}/out.zarr".
    url: str
    #: The folder that holds the bucket's objects as plain files.
    folder: Path
    endpoint: str


def _rclone():
    installed = Path(__file__).parents[1] / ".tools" / "bin"
    program = shutil.which("rclone", path=f"{installed}{os.pathsep}{os.environ.get('PATH', '')}")
    if program and b"--auth-key" in subprocess.run([program, "serve", "s3", "--help"], capture_output=True).stdout:
        return program
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    give_up("no S3 server: run .ci/install-s3-server")


def _wait_until_listening(server, port, log):
    deadline = time.monotonic() + 60
    while server.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.02)
    pytest.fail(f"the S3 server did not start:\n{log.read_text()}")


@pytest.fixture
def s3(tmp_path_factory, monkeypatch):
    """An empty bucket, with the AWS variables set for this process and its children."""
    program = _rclone()
    root = tmp_path_factory.mktemp("s3")
    folder = root / "buckets" / "images"
    folder.mkdir(parents=True)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    endpoint = f"http://127.0.0.1:{port}"
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    # So that what a test does to the folder shows almost at once. With no cache at all, rclone spins.
    options = ["--addr", f"127.0.0.1:{port}", "--auth-key", f"{KEY},{SECRET}", "--dir-cache-time", "20ms"]
    with open(root / "log", "w") as log:
        command = [program, "serve", "s3", "--config", os.devnull, *options, folder.parent]
        server = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        _wait_until_listening(server, port, root / "log")
        yield Bucket("s3://images", folder, endpoint)
    finally:
        server.kill()
        server.wait()
