"""Says what to write instead of a keyword argument that a public function does not take."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from anisotile.config.presets import presets
from anisotile.config.schema import GROUPS, STAGE_GROUPS
from anisotile.errors import ConfigError
from anisotile.methods import METHODS

P = ParamSpec("P")
T = TypeVar("T")

#: What MedPy, scikit-image and others call the arguments of `diffuse`.
_OTHER_NAMES = {
    "niter": "iterations",
    "n_iter": "iterations",
    "num_iter": "iterations",
    "steps": "iterations",
    "kappa": "k",
    "K": "k",
    "gamma": "dt",
    "option": "conductance",
    "voxelspacing": "spacing",
    "n_jobs": "workers",
    "preset": "config",
}
_OTHER_ADVICE = {
    "multichannel": "Say which axis has the channels, as in channel_axis=-1.",
    "dtype": "The result is an array of floats. Convert it with its astype method.",
}


def check_diffuse(method: object, time: object, options: Mapping[str, Any]) -> None:
    """Any other mistake is found with the config's."""
    if str(time) in ("joint", "independent"):
        raise ConfigError(f"time is the diffusion time, a number. {_advice('time', time, 'diffuse')}")
    if isinstance(method, str) and method in presets() and method not in METHODS:
        raise ConfigError(f"{method} is a preset, not a method. Give config={method!r}.")
    for name, value in options.items():
        known = any(name in one.model_fields for one in METHODS.values())
        if not known and (advice := _advice(name, value, "diffuse")):
            raise ConfigError(f"diffuse has no argument {name}. {advice}")


def with_advice(function: Callable[P, T]) -> Callable[P, T]:
    """Adds advice to Python's TypeError for an unexpected keyword argument."""

    @functools.wraps(function)
    def advised(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in sorted(keywords.keys() - inspect.signature(function).parameters.keys()):
            if advice := _advice(name, keywords[name], function.__name__):
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}. {advice}")
        return function(*arguments, **keywords)

    return advised


def _advice(name: str, value: object, function: str) -> str | None:
    # `denoise` takes no config.
    call = "use anisotile.diffuse with" if function == "denoise" else "give"
    meant = _OTHER_NAMES.get(name, name)
    if meant == "config":
        return f"For a preset or a config, {call} config={value!r}."
    if function != "run" and name in _OTHER_ADVICE:
        return _OTHER_ADVICE[name]
    if function != "run" and meant != name:
        return f"It is called {meant}" + ("." if meant in ("spacing", "workers") else " in anisotile.diffuse.")
    groups = GROUPS | STAGE_GROUPS
    if name == "time" and not isinstance(value, str):
        del groups["image"]
    homes = [f"{group}.{name}" for group, schema in groups.items() if name in schema.model_fields]
    if not (key := name if name in groups or name == "method" else next(iter(homes), None)):
        return None
    shown = repr(value) if isinstance(value, str | int | float | dict | list | tuple) else "..."
    return f"To set {key}, {call} config=anisotile.load_config('denoise', {{{key!r}: {shown}}})" + (
        ", and name T in the axes." if key == "image.time" else "."
    )
