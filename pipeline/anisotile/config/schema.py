"""The keys of a config. Rules that span several keys are in `check`."""

from typing import Annotated, Any, Literal

from pydantic import Field, PrivateAttr, SerializeAsAny

from anisotile.methods.base import Function, Method, Relative, Threshold
from anisotile.methods.components import Components, Rho
from anisotile.methods.profile import NoiseProfile
from anisotile.methods.program import Scale
from anisotile.methods.settings import Auto, NonNegative, Positive, Settings

MAX_STEPS = 100_000
Count = Annotated[int, Field(ge=1)]
Distance = Annotated[float, Field(ge=1e-12, le=1e12)]
NumberOrName = Annotated[int, Field(ge=0)] | Annotated[str, Field(min_length=1)]
Model = Literal["gaussian", "poisson", "speckle", "auto"]
Dtype = Literal[
    "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float16", "float32", "float64"
]
Compression = Literal["auto", "none", "lz4", "zstd", "deflate", "lzw", "jpeg"]


class Conductance(Settings):
    function: Function | None = None
    """How conductance falls as the gradient passes K. Default: the method's own."""
    k: Threshold = "auto"
    """The gradient that counts as an edge: `auto`, a number, a list with one for each channel, or one of
    `{noise: 1.0}` (× the noise level), `{percentile: 90}` (of the gradient), `{range: 0.09}` (× the range)."""
    sigma: NonNegative | tuple[NonNegative, ...] | Relative | None = None
    """Instead of `k`, and in its forms. K is √2 · sigma."""
    map: str | None = None
    """Path of an image of weights in 0..1, relative to the config file. Where it is 0 nothing changes."""
    map_scale: Auto | Positive = "auto"
    """The map's value that means 1. `auto` is the largest value of an integer map, and 1 for floats."""


class Schedule(Settings):
    iterations: Annotated[int, Field(ge=0, le=MAX_STEPS)] | None = None
    """The number of steps. Default: the method's own."""
    time: NonNegative | None = None
    """Instead of `iterations`: the diffusion time. `dt` shrinks to divide it evenly."""
    dt: Auto | Positive | tuple[Positive, ...] = "auto"
    """The size of a step, or a list with one for each channel. `auto` is a little under the stable limit."""
    k_decay: Positive = 1.0
    """Multiplies K after each step."""
    strength: NonNegative = 1.0
    """Multiplies the diffusion time. For `trained`, it is the part of the change that is made, and above 1 it
    multiplies the noise's variance."""


class StageConfig(Settings):
    method: SerializeAsAny[Method]
    """The method's name, or a mapping of `name` and its options."""
    conductance: Conductance = Conductance()
    schedule: Schedule = Schedule()

    @property
    def threshold(self) -> tuple[str, str, Any]:
        """The group and key that hold the stage's threshold, and its value there."""
        option = self.method.threshold or "k"
        if option != "k":
            return "method", option, getattr(self.method, option)
        key = "k" if self.conductance.sigma is None else "sigma"
        return "conductance", key, getattr(self.conductance, key)

    @property
    def has_absolute_threshold(self) -> bool:
        """Whether the threshold is in the image's own units, whatever the noise."""
        form = self.threshold[2]
        return form.range is not None if isinstance(form, Relative) else form != "auto"


class Noise(Settings):
    model: Model | tuple[Model, ...] = "gaussian"
    """The kind of noise, or a list with one for each channel. `auto` chooses Gaussian or Poisson."""
    sigma: Auto | NonNegative | tuple[Auto | NonNegative | None, ...] = "auto"
    """The standard deviation of Gaussian noise."""
    gain: Auto | Positive | tuple[Auto | Positive | None, ...] = "auto"
    """For `poisson`: the counts that one photon gives. The variance is gain · mean + offset."""
    offset: Auto | float | tuple[Auto | float | None, ...] = "auto"
    """For `poisson`: the variance at a value of 0, which is read² − gain · baseline. It is not the baseline."""
    baseline: Auto | float | tuple[Auto | float | None, ...] = "auto"
    """For `poisson`, instead of `offset`: the camera's reading with no light, in counts."""
    read: Auto | NonNegative | tuple[Auto | NonNegative | None, ...] = "auto"
    """For `poisson`, instead of `offset`: the standard deviation of the read noise, in counts."""
    looks: Auto | Positive | tuple[Auto | Positive | None, ...] = "auto"
    """For `speckle`: the equivalent number of looks."""
    scale: Scale | None = None
    """For `speckle`: what the values are. Default: `intensity`, unless most of them are negative."""
    correlation: Literal["none", "auto", "measure"] | tuple[Rho, Rho] | tuple[tuple[Rho, Rho], ...] = "none"
    """For `trained`: how the noise correlates between neighbours, as `[y, x]` from 0 to 0.9, or a list with such a pair
    for each channel. `auto` measures it. `measure` also takes the grain of the calmest parts for noise, where it
    might be texture."""
    uneven: Auto | bool | tuple[bool, ...] = False
    """For `trained`: whether the noise's level is also measured round each pixel, or a list with one for each channel.
    `auto` does so if brightness does not explain the level, and if `sigma`, `gain` and `looks` are not given."""
    profile: Literal["none", "auto"] | NoiseProfile | tuple[NoiseProfile | Literal["none"], ...] = "none"
    """For `trained`: the noise's level at each brightness, its spectrum and its skew, as a run records them, or a list
    with one for each channel. `auto` measures them, unless a level, a correlation or a model but `speckle` is given."""
    components: Auto | Components = "auto"
    """For `joint` channels: the rotation that decorrelates them. `auto` measures it."""
    grain: Annotated[int, Field(ge=1, le=8)] = 1
    """For methods but `trained`: the noise's grain in pixels. Raise it for resampled, demosaicked or JPEG images."""


class ImageOptions(Settings):
    axes: str | None = None
    """A letter for each axis, from T, C, Z, Y, X, S (samples) and Q (independent planes). Default: the file's."""
    spacing: Distance | tuple[Distance, ...] | None = None
    """The spacing along (Z,) Y and X. It changes the maths, not the output's metadata. Default: the file's,
    scaled so that the finest is 1."""
    nodata: Literal["none"] | int | Annotated[float, Field(allow_inf_nan=True)] | None = None
    """The value that marks missing pixels; `none` ignores the declared one. Default: the file's."""
    series: Literal["all"] | NumberOrName | tuple[NumberOrName, ...] | None = None
    """Which image of a file that holds several: a number from 0, or a name. With a list or `all`, the output is a
    container, or holds `{series}`. With `stack`, they are the planes of one image."""
    stack: Literal["Z", "T", "C"] | None = None
    """Read the files of a folder or glob as the planes of one image, along this axis. With `C` they are its
    bands, and are named after the files."""
    bands: Literal["all"] | NumberOrName | tuple[NumberOrName, ...] = "all"
    """The bands or channels to denoise, by name or by number from 0. The others are copied unchanged. `all` leaves out
    bands of flags or classes, and naming such a band forces it."""
    mask: str | None = None
    """Path of an image, relative to the config file. Pixels where it is not 0 are nodata for the run, and are copied
    unchanged. It may lie on a coarser grid, and may have a plane, or a file, for each date."""
    dark: str | None = None
    """Path of the camera's dark frame, relative to the config file. It is subtracted, and its mean is added back."""
    flat: str | None = None
    """Path of a flat frame, from which the dark frame has been subtracted. It is scaled to a mean of 1, and the image
    is divided by it."""
    alpha: Literal["auto", "none"] = "auto"
    """`none` treats a band that is tagged as alpha as data."""
    channels: Literal["independent", "coupled", "joint", "auto"] = "independent"
    """`coupled` channels share their edges. For `trained`, `joint` denoises decorrelated mixtures of the channels.
    `auto` is `joint` for colour pictures and spectral bands, and `independent` for a microscope's channels."""
    time: Literal["independent", "joint"] = "independent"
    """For `trained`: `joint` also uses the neighbouring frames or volumes. The image must have a T axis.
    It dims brief, faint events, and can show a faint one a frame early."""


class Tiling(Settings):
    tile: Auto | Count | tuple[Count, ...] = "auto"
    """The size of a tile, or a list with one for each spatial axis."""
    steps_per_pass: Auto | Count = "auto"
    """How many steps one pass over the image takes."""


class Execution(Settings):
    workers: Auto | Count = "auto"
    """How many tiles are computed at once. `auto` is the number of cores that the process may use."""
    memory: Auto | Count = "auto"
    """The memory budget, such as `4GB` or `512MiB`. `auto` follows what the process may use."""
    scheduler: str = "threads"
    """`threads`, `processes`, a `tcp://` or `tls://` address, a scheduler file, or `slurm`."""
    cluster: dict[str, Any] = Field(default_factory=dict)
    """For `slurm`: options of dask-jobqueue's `SLURMCluster`, and `jobs`."""
    work_dir: str | None = None
    """A folder or URL for the passes and the tiles that await assembly. Default: beside the output."""


class Write(Settings):
    dtype: Dtype | None = None
    """The output's type. Default: the input's."""
    compression: Compression = "auto"
    """`auto` is a fast lossless codec that the format's usual readers open."""
    quality: Annotated[int, Field(ge=1, le=100)] = 90
    """The quality of JPEG compression."""
    pyramid: Auto | bool = "auto"
    """Whether to add reduced levels."""
    ngff: Literal["0.4", "0.5"] = "0.4"
    """The OME-Zarr version. 0.5 is zarr 3 with shards."""
    cog: bool = False
    """Write a `.tif` as a Cloud Optimized GeoTIFF."""
    dataset: Auto | Literal[True] = "auto"
    """Write a `.zarr` as an xarray Dataset, not one array. `auto`: if `image.series` is a name, a list or `all`."""
    tiled: Auto | bool = "auto"
    """Whether a TIFF has tiles or strips. `auto` gives strips where that lets ImageJ open it."""


class Config(Settings):
    """A whole config. A file's top-level `method`, `conductance` and `schedule` are its only stage."""

    stages: Annotated[tuple[StageConfig, ...], Field(min_length=1)]
    """A list of `{method, conductance, schedule}`, instead of those three keys."""
    noise: Noise = Noise()
    image: ImageOptions = ImageOptions()
    tiling: Tiling = Tiling()
    execution: Execution = Execution()
    write: Write = Write()

    _labels: dict[tuple[int | None, str, str], str] = PrivateAttr(default_factory=dict)

    def label(self, group: str, key: str, stage: int | None = None) -> str:
        """How an error names a key: after its file and line, if it has them."""
        name = f"stages.{stage}.{group}.{key}" if stage is not None and len(self.stages) > 1 else f"{group}.{key}"
        return self._labels.get((stage, group, key), name)

    def plain(self) -> dict[str, Any]:
        """The settings as JSON values, in the form of a config file. Keys left to their defaults are omitted."""
        tree = self.model_dump(mode="json", exclude_unset=True, exclude_none=True, warnings=False)
        for stage, dumped in zip(self.stages, tree["stages"], strict=True):
            options = dumped["method"]
            dumped["method"] = {"name": stage.method.name, **options} if options else stage.method.name
        if len(self.stages) == 1:
            tree = {**tree.pop("stages")[0], **tree}
        return tree


STAGE_GROUPS: dict[str, type[Settings]] = {"conductance": Conductance, "schedule": Schedule}
GROUPS: dict[str, type[Settings]] = {
    "noise": Noise,
    "image": ImageOptions,
    "tiling": Tiling,
    "execution": Execution,
    "write": Write,
}
