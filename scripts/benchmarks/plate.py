"""A plate of small fields against one stack with as many pixels, and against a folder of the same images."""

import json
import shutil
from pathlib import Path
from typing import Any

import zarr

import anisotile
from benchmarks.harness import Report
from benchmarks.workloads import CODEC, SCALE, command, noisy, rational, scratch

SIDE, FIELDS, ROWS = 512, 4, "ABCDEFGHIJKLMNOP"
COLUMNS = max(round(24 * SCALE), 2)


def run(report: Report) -> None:
    report.heading("A plate")
    count = len(ROWS) * COLUMNS * FIELDS
    size = f"{len(ROWS) * COLUMNS} wells × {FIELDS} fields of {SIDE}²"
    with scratch() as folder:
        plate, stack = _plate(folder / "plate.ome.zarr", COLUMNS), _stack(folder / "stack.ome.zarr", count)
        small, output = _plate(folder / "small.ome.zarr", max(COLUMNS // 8, 1)), folder / "out.ome.zarr"

        def denoise(config: dict[str, Any], source: Path, **more: Any) -> Any:
            series = () if source == stack else ("--series", "all")
            return command(folder, config, "run", source, output, *series, **more)

        def afresh(config: dict[str, Any], source: Path) -> Any:
            outcome = denoise(config, source)
            shutil.rmtree(output)
            return outcome

        default = anisotile.load_config("denoise")
        for title, config, most in (("`denoise`", default, 1.5), ("50 Perona-Malik steps", rational(50), None)):
            # The first run may have to compile.
            afresh(config, small)
            few, fields, planes = (afresh(config, source) for source in (small, plate, stack))
            detail = f"{fields.seconds:.1f} s and {planes.seconds:.1f} s"
            what = f"{size} against one stack, {title}"
            report.row(what, fields.seconds / planes.seconds, at_most=most, detail=detail)
            if most:
                detail = f"{fields.peak_bytes / 1e6:.0f} MB and {few.peak_bytes / 1e6:.0f} MB"
                what = "peak memory of that plate against one of an eighth of the wells"
                report.row(what, fields.peak_bytes / few.peak_bytes, at_most=1.2, detail=detail)
                whole = fields

        work = Path(f"{output}.anisotile-work")
        denoise(default, plate, until=lambda: len(list(work.glob("*/images/*.log"))) >= count // 2)
        if output.exists():
            raise RuntimeError("the plate appeared before it was finished")
        resumed = denoise(default, plate)
        detail = f"{resumed.seconds:.1f} s; {resumed.answer['tiles_reused']:,} of {count:,} fields kept"
        report.row("resuming it from halfway, against the whole run", resumed.seconds / whole.seconds, detail=detail)
    _folder(report)


def _folder(report: Report) -> None:
    with scratch() as folder:
        columns = max(round(16 * SCALE), 1)
        count, plate = len(ROWS) * columns * FIELDS, _plate(folder / "plate.ome.zarr", columns)
        (files := folder / "files").mkdir()
        for number in range(count):
            shutil.copytree(plate / "A" / "1" / "0", files / f"{number}.ome.zarr")
        configs = {
            "50 Perona-Malik steps": rational(50),
            "`denoise`, with the noise of an earlier output": anisotile.run(files / "0.ome.zarr", folder / "first.npy")[
                "config"
            ],
            "`denoise`, which measures each file but the plate once": anisotile.load_config("denoise"),
        }
        for title, config in configs.items():
            fields = command(folder, config, "run", plate, folder / "out" / "plate.ome.zarr", "--series", "all")
            apart = command(folder, config, "run", files, folder / "out" / "{name}.ome.zarr")
            shutil.rmtree(folder / "out")
            what = f"a folder of {count:,} files of {SIDE}² against the same images as a plate, {title}"
            detail = f"{apart.seconds:.1f} s and {fields.seconds:.1f} s"
            report.row(what, apart.seconds / fields.seconds, at_most=1.5, detail=detail)


def _image(path: Path, planes: int | None) -> Path:
    """An OME-Zarr 0.5 image of one plane, or a time series of which the first is stored."""
    names = "yx" if planes is None else "tyx"
    axes = [{"name": name, "type": "time" if name == "t" else "space"} for name in names]
    datasets = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1.0] * len(names)}]}]
    group = _group(path, {"multiscales": [{"axes": axes, "datasets": datasets}]})
    shape, chunks = (planes, SIDE, SIDE)[-len(names) :], (1, SIDE, SIDE)[-len(names) :]
    array = group.create_array(
        "0", shape=shape, chunks=chunks, dtype="uint16", compressors=CODEC, dimension_names=list(names)
    )
    array[(0,) * (len(names) - 2)] = noisy((SIDE, SIDE))
    return path


def _group(path: Path, ome: dict[str, Any]) -> Any:
    return zarr.create_group(path, attributes={"ome": {"version": "0.5", **ome}})


def _stack(path: Path, planes: int) -> Path:
    """Every plane holds the same pixels, as every field does. That is quick to write and no quicker to read."""
    chunks = _image(path, planes) / "0" / "c"
    for plane in range(1, planes):
        shutil.copytree(chunks / "0", chunks / str(plane))
    return path


def _plate(path: Path, columns: int) -> Path:
    wells = [
        {"path": f"{row}/{column + 1}", "rowIndex": number, "columnIndex": column}
        for number, row in enumerate(ROWS)
        for column in range(columns)
    ]
    lines = {"rows": list(ROWS), "columns": [str(column + 1) for column in range(columns)]}
    _group(
        path, {"plate": {key: [{"name": name} for name in names] for key, names in lines.items()} | {"wells": wells}}
    )
    first = path / "A" / "1"
    _group(first, {"well": {"images": [{"path": str(field)} for field in range(FIELDS)]}})
    for field in range(FIELDS):
        _image(first / str(field), None)
    for well in wells[1:]:
        shutil.copytree(first, path / str(well["path"]))
    for row in ROWS:
        (path / row / "zarr.json").write_text(json.dumps({"zarr_format": 3, "node_type": "group"}))
    return path
