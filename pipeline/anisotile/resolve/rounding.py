"""Whether an integer output would undo the denoising."""

from anisotile.errors import notice
from anisotile.resolve.job import Job

#: Denoising leaves about a quarter of the noise. Below this level, rounding (σ 0.29) would add more than that.
_FAINT_NOISE = 1.5


def notice_rounding(job: Job) -> None:
    faint = [level for level in job.noise_levels if 0 < level < _FAINT_NOISE]
    if job.output_dtype.kind != "f" and faint and job.program.steps:
        notice(
            "rounding",
            f"The noise in {job.image.info.name} is only about {min(faint):#.2g} grey levels. "
            "Rounding the result to whole numbers undoes much of the gain, and shifts dim areas by up to half a "
            "level, which can erase a faint background. To prevent that, add --set write.dtype=float32.",
        )
