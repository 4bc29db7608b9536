"""How many steps a stage takes, and of what size."""

import math
from collections.abc import Callable

from anisotile.config.schema import MAX_STEPS, StageConfig
from anisotile.errors import ConfigError
from anisotile.methods.base import Grid

#: Forgives the rounding of a decimal dt, so that a time of 0.6 is three steps of 0.2.
_SLACK = 1 + 1e-9


def steps_and_dt(
    stage: StageConfig,
    grid: Grid,
    default_steps: int,
    k: list[float],
    given_dt: list[float] | None,
    coupled: bool,
    label: Callable[[str, str], str],
) -> tuple[int, list[float]]:
    """`k`, `given_dt` and the result's dt hold an entry for each channel."""
    method, schedule = stage.method, stage.schedule
    steps = default_steps if schedule.iterations is None else schedule.iterations
    if not method.iterated:
        return int(schedule.strength > 0), [1.0] * len(k)
    if not method.timed:
        return steps, [1.0] * len(k)
    if coupled and given_dt and len(set(given_dt)) > 1:
        raise ConfigError(f"{label('schedule', 'dt')} is a list, but coupled channels share one dt. Give one number.")

    def for_each(rule: Callable[[Grid, float], float], count: int) -> list[float]:
        decay = min(schedule.k_decay, 1) ** max(count - 1, 0)
        # A channel with K = 0 is left alone, so its dt does not matter.
        values = [rule(grid, (value or max(k) or 1) * decay) for value in k]
        return [min(values)] * len(k) if coupled else [float(f"{value:.12g}") for value in values]

    def covering(time: float, dt: float) -> int:
        if time > MAX_STEPS * dt * _SLACK:
            key = "strength" if schedule.time is None else "time"
            raise ConfigError(
                f"{label('schedule', key)} is {getattr(schedule, key):g}, which with a dt of {dt:g} takes more than "
                f"the limit of {MAX_STEPS:,} steps. Lower it."
            )
        return math.ceil(time / dt / _SLACK) if time else 0

    if schedule.time is None:
        wanted = steps * schedule.strength
        largest = given_dt or for_each(method.auto_dt, min(math.ceil(wanted), MAX_STEPS))
        steps = math.ceil(wanted / _SLACK) if wanted <= MAX_STEPS else covering(wanted * min(largest), min(largest))
        dt = largest if steps in (0, wanted) else [value * wanted / steps for value in largest]
    else:
        time, steps = schedule.time * schedule.strength, 0
        # Where the limit follows a decaying K, more steps call for a smaller dt, and that for more steps.
        while (needed := covering(time, min(largest := given_dt or for_each(method.auto_dt, steps)))) > steps:
            steps = needed
        dt = [time / steps] * len(k) if steps else largest
    for value, limit in zip(largest, for_each(method.stable_dt, steps), strict=True):
        if value > limit * _SLACK:
            spacing = "" if set(grid.spacing) == {1} else f" with spacing {', '.join(f'{h:g}' for h in grid.spacing)}"
            raise ConfigError(
                f"{label('schedule', 'dt')} is {value:g}, but {method.name} on this {grid.ndim}-D image{spacing} "
                f'is stable only up to {_rounded_down(limit):g}. Lower it, or use "dt: auto".'
            )
    if not min(dt) > 0:
        raise ConfigError(
            f"{label('schedule', 'k_decay')} shrinks the edge threshold K until no step is stable. "
            "Bring it closer to 1."
        )
    return steps, dt


def _rounded_down(limit: float) -> float:
    """Four digits that are themselves within the limit."""
    unit = 10.0 ** (math.floor(math.log10(limit)) - 3) if limit > 1e-300 else 1.0
    return math.floor(limit * _SLACK / unit) * unit
