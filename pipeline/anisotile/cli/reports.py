"""Each command's result, as lines of text."""

from collections.abc import Iterable, Iterator
from typing import Any

from anisotile.errors import format_bytes, format_duration

_LISTED = 16

_LISTED_REGIONS = 20

#: What `info` leaves out of a run record: tables, hashes, and what does not change the result.
_RECORD_DETAILS = (
    "output",
    "members",
    "format",
    "settings_digest",
    "fingerprint",
    "profile",
    "components",
    "versions",
    "execution",
    "tiling",
)

_UNUSUAL_AXES = {"S": "colour or band", "Q": "a stack axis that the file does not name"}


def aligned(rows: dict[str, Any]) -> Iterator[str]:
    width = max(map(len, rows))
    return (f"{name:<{width}}  {value}" for name, value in rows.items())


def run(summary: dict[str, Any]) -> Iterator[str]:
    if "files" not in summary:
        yield from summary["findings"]
        yield _written(summary)
        return
    from anisotile.preview.summary import condensed

    files = summary["files"]
    keys = ("series",) if len({each["input"] for each in files}) == 1 else ("input", "series")
    labels = (", ".join(each[key] for key in keys if key in each) or each["input"] for each in files)
    yield from condensed(zip(labels, (each["findings"] for each in files), strict=True))
    if "output" in summary:
        yield _written(summary, f"{len(files):,} image{'s' * (len(files) != 1)}, ")
        return
    # The images of a container have one output.
    new = list(dict.fromkeys(each["output"] for each in files if not each.get("up_to_date")))
    old = {each["output"] for each in files}.difference(new)
    names = f": {new[0]}" + (f" to {new[-1]}" if len(new) > 1 else "") if new else ""
    yield f"Wrote {len(new):,} file{'s' * (len(new) != 1)} in {format_duration(summary['seconds'])}{names}."
    rest = {"already held the result": len(old), "failed": len(summary["failed"])}
    if any(rest.values()):
        yield " and ".join(f"{count:,} {what}" for what, count in rest.items() if count) + "."


def _written(summary: dict[str, Any], more: str = "") -> str:
    if summary.get("up_to_date"):
        return f"{summary['output']} already holds this result."
    computed, reused = summary["tiles_computed"], summary["tiles_reused"]
    kept = f", {reused:,} kept from an earlier run" if reused else ""
    tiles = f"{computed:,} tile{'s' * (computed != 1)}"
    return f"Wrote {summary['output']} in {format_duration(summary['seconds'])} ({more}{tiles}{kept})."


def plan(found: dict[str, Any]) -> Iterator[str]:
    passes, workers, tile, halo = found["passes"], found["workers"], _product(found["tile"]), _product(found["halo"])
    disk, plain = format_bytes(found["disk_bytes"]), format_bytes(found["zarr_disk_bytes"])
    batch, count = found["tiles_per_batch"], found.get("image_count")
    margin = f"an overlap of {halo} pixels round each tile, which is {100 * found['halo_share']:.0f} % of what is read"
    yield from aligned(
        {
            **_image(found),
            **({"Images": f"{count:,}, of which this is the first"} if count else {}),
            "Tiles": f"{found['tiles']:,}{' in all; here' if count else ','} of up to {tile} pixels",
            **({"Halo": margin} if found["halo_share"] else {}),
            "Batches": f"a worker takes up to {batch} tile{'s' * (batch != 1)} at a time",
            "Passes": f"{passes} over the image",
            "Memory": f"up to {format_bytes(found['memory_bytes'])}, with {workers} worker{'s' * (workers != 1)}",
            "Disk": f"up to {disk}, or {plain} if the output is a plain .zarr",
            "Time": f"roughly {format_duration(found['seconds'])}",
        }
    )
    yield ""
    yield from found["findings"]


def preview(summary: dict[str, Any]) -> Iterator[str]:
    yield from summary["findings"]
    plane = ",".join(f"{letter}={index}" for letter, index in summary["plane"].items())
    flags = f"--roi {','.join(map(str, summary['roi']))}" + (f" --plane {plane}" if plane else "")
    yield f"Wrote {summary['output']} ({flags})."


def info(found: dict[str, Any], every: bool = False) -> Iterator[str]:
    listed = found["images"]
    yield from aligned(_image(found) | ({"Series": f"{found['series']}, of these {len(listed):,}:"} if listed else {}))
    rows = listed if every else listed[:_LISTED]
    digits, width = len(str(len(rows) - 1)), max((len(row["name"]) for row in rows), default=0)
    yield from (f"  {row['number']:>{digits}}  {row['name']:<{width}}  {row['details']}".rstrip() for row in rows)
    if len(rows) < len(listed):
        yield f"  and {len(listed) - len(rows):,} more, which --series all lists"
    if found["record"]:
        from anisotile.config.text import dump

        versions = found["record"].get("versions")
        version = {"anisotile": versions.get("anisotile")} if isinstance(versions, dict) else {}
        yield "\nRun record (how it was made):"
        yield from (f"  {line}" for line in dump(_without_details(version | found["record"])).splitlines())
        yield f"`anisotile config {found['input']}` prints all of its settings, and `info --json` the whole record."


def _without_details(record: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_details(value) if isinstance(value, dict) else value
        for key, value in record.items()
        if key not in _RECORD_DETAILS and value not in (None, [None])
    }


def verify(report: dict[str, Any]) -> Iterator[str]:
    damaged, source = report["damaged"], report.get("input")
    yield from (f"Damaged: {_place(entry)}: {entry['cause']}" for entry in damaged[:_LISTED_REGIONS])
    if len(damaged) > _LISTED_REGIONS:
        yield f"There are {len(damaged) - _LISTED_REGIONS:,} more, which --json lists."
    if not damaged:
        state = "is intact" if report["recorded_digest"] else "can be read in full"
        yield f"{report['output']} {state}. Its digest (a checksum of the pixels) is {report['digest']}."
    if source and source["same"] is not None:
        yield f"{source['name']} is {'' if source['same'] else 'not '}the input that was used."
    if source and (count := source["tiles_recomputed"]):
        outcome = f"{source['tiles_differing']} differed from" if source["tiles_differing"] else "every bit agreed with"
        yield f"Computed {count} tile{'s' * (count != 1)} again from {source['name']}, and {outcome} the output."
    yield from report["notes"]


def verdict(report: dict[str, Any]) -> str:
    """Why an output did not pass."""
    if not report["damaged"]:
        return f"{report['output']} was not made from {report['input']['name']}."
    return f"{report['output']} is damaged. Restore it from a copy, or run it again with --overwrite."


def _place(entry: dict[str, Any]) -> str:
    words = [] if entry["series"] is None else [f"series {entry['series']}"]
    words += [] if entry["part"] == "pixels" else [f"the {entry['part']}"]
    words += [f"level {entry['level']}"] if entry["level"] else []
    words += [f"{axis.lower()} {start}:{stop}" for axis, (start, stop) in (entry["region"] or {}).items()]
    return ", ".join(words) or "the whole image"


def demo(summary: dict[str, Any]) -> Iterator[str]:
    yield f"Made {summary['input']}, a synthetic specimen with shot noise."
    yield from run(summary)
    before, after = summary["psnr_before"], summary["psnr_after"]
    yield f"In the figure's region, the peak signal-to-noise ratio (PSNR) rose from {before:.1f} to {after:.1f} dB."
    yield f"Look at {summary['figure']}."


def _image(found: dict[str, Any]) -> dict[str, str]:
    nodata = [str(found["nodata"])] * (found["nodata"] is not None) + ["a mask or alpha"] * found["masked"]
    undeclared = "no value is declared for missing pixels" + ", but NaN counts as missing" * ("float" in found["dtype"])
    legend = "".join(f"; {letter} is {meaning}" for letter, meaning in _UNUSUAL_AXES.items() if letter in found["axes"])
    bounds = ",".join(f"{edge:.12g}" for edge in found.get("bounds") or ())
    return {
        "Image": found["input"],
        "Shape": f"{_product(found['shape'])} ({found['axes']}), {found['dtype']}{legend}",
        "Spacing": f"{_product(found['spacing'])} {found['unit'] or ''}" if found["spacing"] else "not given",
        "Nodata": f"missing pixels are marked by {' and '.join(nodata)}" if nodata else undeclared,
        **_bands(found),
        **({"Bounds": f"{bounds} (west,south,east,north)"} if bounds else {}),
    }


def _bands(found: dict[str, Any]) -> dict[str, str]:
    named = [f"{number} {name}" for number, name in enumerate(found.get("bands", ())) if name]
    rows = {"Bands": named, "Not denoised": [f"band {number}" for number in found["copied_bands"]]}
    return {
        title: ", ".join(items[:_LISTED]) + ", …" * (len(items) > _LISTED) for title, items in rows.items() if items
    }


def _product(numbers: Iterable[float]) -> str:
    return " x ".join(f"{number:.6g}" if isinstance(number, float) else str(number) for number in numbers)
