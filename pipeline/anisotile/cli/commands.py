"""The commands. Each imports what it needs when it runs, so that help is quick."""

import json as json_module
from collections.abc import Callable, Iterable
from functools import partial
from typing import Annotated, Any

from cyclopts import App, Parameter

from anisotile.cli import console, reports
from anisotile.cli.options import SharedFlags, image_options, parse_compare, parse_plane
from anisotile.errors import Error, RunError, gathered_notices
from anisotile.redaction import with_public_names
from anisotile.version import VERSION

app = App(
    name="anisotile",
    help="Denoise images of any size by anisotropic diffusion.\n\nAdd --debug to any command for an error's traceback.",
    version=VERSION,
    default_parameter=Parameter(negative=()),
)

Json = Annotated[bool, Parameter(help="Print the result as JSON, for scripts.", show_default=False)]
Flag = Annotated[bool, Parameter(show_default=False)]


@app.command(sort_key=0)
def run(
    input: str,
    output: str,
    /,
    *,
    options: SharedFlags | None = None,
    overwrite: Flag = False,
    report: str | None = None,
    json: Json = False,
) -> None:
    """Denoise an image. After an interruption, the same command resumes.

    Parameters
    ----------
    input
        An image or URL, a folder of images, or a pattern in quotes, such as `"raw/*.tif"`.
    output
        Where to write the result. Its suffix picks the format: .tif, .ome.tif, .ome.zarr, .zarr, .nc, .mrc, .mrcs,
        .npy, .png, .jpg, .ppm or .pgm. For several inputs, put {name} in it, as in `"clean/{name}.tif"`. To write
        each series to a file of its own, put {series} in it.
    overwrite
        Replace an existing output.
    report
        Also write this .html page, with pictures before and after, the noise, and a paragraph for a methods section.
    """
    options = options or SharedFlags()
    settings, roi = options.settings(), options.region()
    from anisotile.api.files import raise_failures
    from anisotile.preview.target import REPORT
    from anisotile.runs.driver import run_files

    if report is not None:
        REPORT.check(report, input)
    with console.notices(), console.progress() as progress, gathered_notices(pass_on=True) as notices:
        summary = run_files(input, output, settings, roi, overwrite, progress)
    _show(summary, reports.run, json)
    try:
        if report is not None:
            from anisotile.api.report import write_report

            with console.notices():
                write_report(report, input, settings, roi, summary, notices)
        raise_failures(summary)
    except Error as error:
        # The summary has been printed, and standard output holds one object at most.
        raise console.AlreadyReported from error


@app.command(sort_key=1)
def plan(input: str, /, *, options: SharedFlags | None = None, json: Json = False) -> None:
    """Measure the noise, and say what time, memory and disk a run would need. Writes nothing.

    Parameters
    ----------
    input
        An image or URL.
    """
    options = options or SharedFlags()
    settings, roi = options.settings(), options.region()
    from anisotile.api.files import plan_file

    with console.notices():
        _show(plan_file(input, settings, roi), reports.plan, json)


@app.command(sort_key=2)
def preview(
    input: str,
    output: str,
    /,
    *,
    options: SharedFlags | None = None,
    plane: str | None = None,
    compare: str | None = None,
    json: Json = False,
) -> None:
    """Draw one region before and after, with what was removed.

    Parameters
    ----------
    input
        An image or URL.
    output
        The figure, a .png file.
    plane
        Which plane and channel to show, as in `z=3,t=0,c=1`. Counted from 0.
        Default: the middle z, and the first time point and channel.
    compare
        Several values of one setting side by side, as in `schedule.strength=0.5,1,2`.
    """
    options = options or SharedFlags()
    compared = [(setting, options.settings(setting)) for setting in parse_compare(compare)] if compare else []
    variants, roi, chosen = compared or [("result", options.settings())], options.region(), parse_plane(plane)
    from anisotile.api.figures import preview_file
    from anisotile.runtime.cpu import notice_missing_fma

    with console.notices():
        notice_missing_fma()
        _show(preview_file(input, output, variants, roi, chosen), reports.preview, json)


@app.command(sort_key=3)
def info(path: str, /, *, series: str | None = None, json: Json = False) -> None:
    """Describe an image, and how it was made if it is an output. Lists the images in a file that has several.

    Parameters
    ----------
    path
        An image or URL.
    series
        Which of the file's images to describe: a number from 0, or a name. `all` lists every one, however many.
    """
    from anisotile.api.files import describe_file

    options = None if series is None else image_options(series)
    with console.notices():
        found = describe_file(path, options)
    _show(found, partial(reports.info, every=options is not None and options.series == "all"), json)


@app.command(sort_key=4)
def verify(
    output: str,
    /,
    *,
    input: str | None = None,
    config: Annotated[str | None, Parameter(name=["--config", "-c"])] = None,
    set: list[str] | None = None,
    workers: str | None = None,
    memory: str | None = None,
    scheduler: str | None = None,
    json: Json = False,
) -> None:
    """Check that an output is undamaged. Any damaged regions are named, and the exit status is then 1.

    Parameters
    ----------
    output
        What a run wrote, as a path or URL.
    input
        Also check that this is the input that was used, and compute a few tiles again from it.
    config
        A YAML file with the `execution` settings of a cluster. The other settings come from the output.
    set
        Change one `execution` setting, as in `--set execution.cluster.jobs=8`. Repeatable.
    workers
        How many parts are read at once. Default: all cores.
    memory
        The most memory to use, such as 4GB.
    scheduler
        Where the work runs: threads (the default), processes, slurm, or a dask scheduler's address or file.
    """
    flags = SharedFlags(config or SharedFlags.config, set or [], workers=workers, memory=memory, scheduler=scheduler)
    execution = flags.settings().execution
    from anisotile.verification.driver import verify_output

    with console.notices(), console.progress() as progress:
        report = verify_output(output, input, execution, progress)
    _show(report, reports.verify, json)
    if not report["ok"]:
        raise console.AlreadyReported from RunError(reports.verdict(report))


@app.command(sort_key=5)
def config(source: str | None = None, /, *, schema: Flag = False, json: Json = False) -> None:
    """List the presets, or print the settings of a preset, a YAML file or an output.

    Parameters
    ----------
    source
        A preset's name, a YAML file, or an earlier output.
    schema
        Print the JSON Schema of a config.
    """
    from anisotile.api.settings import config_text, read_config
    from anisotile.config.presets import presets, purpose
    from anisotile.config.reference import json_schema

    if schema:
        print(json_module.dumps(json_schema(), indent=2))
    elif source is None:
        _show({name: purpose(path) for name, path in presets().items()}, reports.aligned, json)
    else:
        _show(read_config(source).plain(), lambda _: config_text(source).splitlines(), json)


@app.command(sort_key=6)
def demo(folder: str = "anisotile-demo", /, *, size: int = 1024, json: Json = False) -> None:
    """Make a noisy synthetic specimen, denoise it, and draw the result.

    Parameters
    ----------
    folder
        Where to put noisy.tif, denoised.tif and demo.png.
    size
        The specimen's width and height in pixels.
    """
    from anisotile.api.figures import run_demo

    with console.notices(), console.progress() as progress:
        summary = run_demo(folder, size, progress)
    _show(summary, reports.demo, json)


def _show(result: dict[str, Any], report: Callable[[dict[str, Any]], Iterable[str]], json: bool) -> None:
    if json:
        # JSON has no NaN or infinity, so they become text, which a config reads back as numbers.
        print(
            json_module.dumps(
                json_module.loads(
                    json_module.dumps(with_public_names(result)),
                    parse_constant=lambda name: name[: 3 + (name[0] == "-")].lower(),
                )
            )
        )
    else:
        console.say("\n".join(report(result)))
