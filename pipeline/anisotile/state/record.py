"""The run record: what an output was made from, and how."""

import hashlib
import os
import time
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from typing import Any

from anisotile.config import RECORD_FORMAT
from anisotile.config.schema import Config
from anisotile.images.digests.contents import Contents
from anisotile.plan.regions import Roi
from anisotile.redaction import with_public_names
from anisotile.resolve.job import Job
from anisotile.state.identity import container_settings_digest, settings_digest
from anisotile.version import own_version

_PACKAGES = ("numpy", "numba", "dask", "zarr", "tifffile", "imagecodecs")


def versions_of(libraries: Iterable[str]) -> dict[str, str]:
    """Of anisotile, of what it computes and stores with, and of these libraries."""
    found = {name: _version(name) for name in (*_PACKAGES, *libraries)}
    return {"anisotile": own_version()} | {name: version for name, version in found.items() if version}


@cache
def _version(library: str) -> str | None:
    if library == "gdal":
        import rasterio

        return str(rasterio.__gdal_version__)
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


def run_record(job: Job, roi: Roi | None) -> dict[str, Any]:
    info, sides = job.image.info, job.image.side_images
    images_read = [job.image, *(one.image for one in job.maps if one), *sides.values()]
    return {
        "format": RECORD_FORMAT,
        "config": _without_credentials(job.config.plain()),
        "settings_digest": settings_digest(job),
        "versions": versions_of(name for image in images_read for name in image.libraries()),
        "input": {"name": info.name, "shape": list(info.shape), "fingerprint": job.image.fingerprint()}
        | ({"plane": info.output_plane[1]} if info.output_plane else {}),
        "maps": [one and {"name": one.image.info.name, "fingerprint": one.image.fingerprint()} for one in job.maps],
        **{key: {"name": image.info.name, "fingerprint": image.fingerprint()} for key, image in sides.items()},
        **(roi or Roi()).entries(),
    }


def finished_record(record: dict[str, Any], input_digest: str, contents: Contents) -> dict[str, Any]:
    """A run's record, with what is known only at its end. It may have been begun in an earlier format."""
    source = record["input"] | {"digest": input_digest}
    return dated(record, contents.digest) | {"input": source, "output": contents.encode()}


def container_record(
    first: Job, config: Config, names: list[str], rois: list[Roi | None], fingerprint: str
) -> dict[str, Any]:
    """The record of a run of several images, of which this is the first's job. Its config is as it was given."""
    return run_record(first, rois[0]) | {
        "config": _without_credentials(config.plain()),
        "settings_digest": container_settings_digest(first, config, names, rois),
        "input": {"name": first.image.info.name, "fingerprint": fingerprint},
        "members": names,
    }


def finished_container_record(
    record: dict[str, Any], members: Iterable[tuple[int | str, dict[str, Any]]]
) -> dict[str, Any]:
    """`members` has each image's series in the output, and its own record."""
    output: dict[str, Any] = {"series": [], "digests": []}
    for series, own in members:
        output["series"].append(series)
        output["digests"].append(own["digest"])
        if "sha256" in own["output"]:
            output["sha256"] = own["output"]["sha256"]
    return dated(record, container_digest(output["digests"])) | {"output": output}


def container_digest(digests: Iterable[str]) -> str:
    """From those of its images, in their order."""
    return hashlib.sha256(" ".join(digests).encode()).hexdigest()[:32]


def dated(record: dict[str, Any], digest: str) -> dict[str, Any]:
    # The variable is how reproducible builds fix a date, and gives the same bytes for the same command.
    fixed = os.environ.get("SOURCE_DATE_EPOCH", "")
    now = time.gmtime(int(fixed) if fixed.isdecimal() and len(fixed) < 12 else None)
    own = {"format": RECORD_FORMAT, "date": time.strftime("%Y-%m-%dT%H:%M:%SZ", now), "digest": digest}
    return own | record | own


def _without_credentials(config: dict[str, Any]) -> dict[str, Any]:
    # A job script's lines may export anything.
    config.get("execution", {}).pop("cluster", None)
    return dict(with_public_names(config))
