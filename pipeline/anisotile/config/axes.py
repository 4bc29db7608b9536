"""The letters that name an image's axes."""

import re

from anisotile.errors import ConfigError


def checked_axes(text: str, label: str = "image.axes") -> str:
    """The letters in upper case, if they could be the axes of some image."""
    axes = text.strip().upper()
    named = axes.replace("Q", "")
    if not re.fullmatch("[TCZYXS]+", named) or len(set(named)) < len(named) or not {"Y", "X"} <= set(named):
        raise ConfigError(
            f"{label} is {text!r}, but must hold Y and X and a letter for each other axis, such as ZYX or TCYX. "
            "The letters are T (time), C (channels or bands), Z (depth), S (the colours of RGB) and Q (independent "
            "planes), and only Q may repeat."
        )
    return axes
