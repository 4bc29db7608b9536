"""The flags that `run`, `plan` and `preview` share, and the small languages of their values."""

import csv
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from anisotile.errors import ConfigError

if TYPE_CHECKING:
    from anisotile.config.schema import Config, ImageOptions
    from anisotile.runs.areas import Area

MAX_COMPARED = 6


@Parameter(name="*")
@dataclass
class SharedFlags:
    config: Annotated[str, Parameter(name=["--config", "-c"])] = "denoise"
    """The settings: a preset's name, a YAML file, or an earlier output. `anisotile config` lists the presets."""
    set: Annotated[list[str], Parameter(show_default=False)] = field(default_factory=list)
    """Change one setting, as in `--set image.nodata=0`, or `--set "image.bands=[0, 2]"` for a list. Repeatable."""
    strength: str | None = None
    """How much to smooth: 1 is usual, 0.5 is gentler, 2 is smoother, and 0 changes nothing."""
    roi: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """Only this region: `y,x,height,width` in pixels. It comes out as it would in a run of the whole image."""
    bbox: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """Only this part of the map: `west,south,east,north`, in the image's own coordinates (CRS)."""
    range: Annotated[list[str], Parameter(show_default=False, allow_leading_hyphen=True)] = field(default_factory=list)
    """Only these planes and time points, as in `z=100:140,t=0:5`. Counted from 0, so `t=0:5` is the first five."""
    series: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """For a file of several images (positions, wells): a number from 0, a name, a list with commas, or `all`."""
    workers: str | None = None
    """How many processor cores to use, each on one tile of the image at a time. Default: all."""
    memory: str | None = None
    """The most memory to use, such as 4GB. Default: 80 % of what is free."""
    scheduler: str | None = None
    """Where the work runs: threads (the default), processes, slurm, or a dask scheduler's address or file."""

    def settings(self, *compared: str) -> "Config":
        from anisotile.api.settings import read_config
        from anisotile.config.text import Key

        flags: dict[str, object] = {
            Key.at(f"{group}.{flag}", f"--{flag}"): getattr(self, flag)
            for group, names in (("schedule", ["strength"]), ("execution", ["workers", "memory", "scheduler"]))
            for flag in names
            if getattr(self, flag) is not None
        }
        if self.series is not None:
            flags[Key.at("image.series", "--series")] = parse_series(self.series)
        return read_config(self.config, [*self.set, flags, *(Key.at(one, "--compare") for one in compared)])

    def region(self) -> "Area | None":
        if self.roi is None and self.bbox is None and not self.range:
            return None
        from anisotile.runs.areas import checked_area

        bbox = None if self.bbox is None else self._bbox(self.bbox)
        return checked_area(self._roi(), bbox, ",".join(self.range) if self.range else None)

    @staticmethod
    def _bbox(text: str) -> list[float]:
        try:
            west, south, east, north = map(float, text.replace("\u2212", "-").split(","))
        except ValueError:
            raise ConfigError(
                f"--bbox is {text}, but must be four numbers, west,south,east,north, as in 4.2,51.9,4.6,52.1."
            ) from None
        return [west, south, east, north]

    def _roi(self) -> tuple[int, int, int, int] | None:
        if self.roi is None:
            return None
        if not re.fullmatch(r"(\s*[0-9]{1,18}\s*,){3}\s*[0-9]{1,18}\s*", self.roi):
            raise ConfigError(f"--roi is {self.roi}, but must be y,x,height,width in whole pixels, as in 0,0,512,512.")
        y, x, height, width = map(int, self.roi.split(","))
        return y, x, height, width


def image_options(series: str) -> "ImageOptions":
    """For a command that takes `--series` and no other setting."""
    from anisotile.api.settings import read_config
    from anisotile.config.text import Key

    return read_config({}, [{Key.at("image.series", "--series"): parse_series(series)}]).image


def parse_series(text: str) -> str | list[str]:
    """One number or name, or several with commas between. A name that holds a comma goes in double quotes."""
    (parts,) = csv.reader([text.replace("\n", " ").replace("\r", " ")], skipinitialspace=True)
    keys = [part.strip() for part in parts if part.strip()]
    if not keys:
        raise ConfigError("--series is empty. Give a number, a name, several with commas between, or all.")
    return keys[0] if len(parts) == 1 else keys


def parse_plane(text: str | None) -> dict[str, int]:
    """`z=3,c=1`, or bare numbers in the order z, t, c."""
    plane = {}
    for position, part in enumerate(text.split(",") if text else ()):
        match = re.fullmatch(r"\s*(?:([ztcq])\s*=\s*)?([0-9]{1,18})\s*", part.lower())
        if not match or (not match[1] and position > 2):
            raise ConfigError(
                f"--plane is {text}, but must read like z=3,t=0,c=1, with any of z, t, c and q, counting from 0."
            )
        plane[match[1] or "ztc"[position]] = int(match[2])
    return plane


def parse_compare(text: str) -> list[str]:
    """`key=a,b,c` as a setting for each value. Commas inside brackets and braces do not divide."""
    key, equals, listed = text.partition("=")
    values, depth = [""], 0
    for character in listed:
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0:
            values.append("")
        else:
            values[-1] += character
    if not equals or not all(map(str.strip, values)) or len(values) > MAX_COMPARED:
        raise ConfigError(
            f"--compare is {text}, but must be a setting and up to {MAX_COMPARED} values, as in "
            "schedule.strength=0.5,1,2."
        )
    key = "schedule.strength" if key.strip() == "strength" else key.strip()
    return [f"{key}={value.strip()}" for value in values]
