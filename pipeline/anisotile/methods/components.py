"""The rotation that decorrelates joint channels, as a config holds it."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from anisotile.methods.profile import NoiseShape
from anisotile.methods.settings import NonNegative, Settings

Rho = Annotated[float, Field(ge=0, le=0.9)]
_Weight = Annotated[float, Field(ge=-1, le=1)]


class Components(Settings):
    """Principal components of the channels, each of which is first divided by its typical noise level."""

    scales: tuple[NonNegative, ...]
    """What each channel but alpha is divided by. A channel with 0 takes no part, and is denoised alone."""
    rotation: tuple[tuple[_Weight, ...], ...]
    """Orthonormal rows, one for each component, with a weight for each channel that takes part."""
    levels: tuple[NonNegative, ...]
    """Each component's noise, over what it would be if no two channels shared theirs."""
    correlation: tuple[tuple[Rho, Rho], ...]
    """How each component's noise correlates between neighbours, as `[y, x]`."""
    profiles: tuple[NoiseShape, ...] | None = None
    """Each component's spectrum and skew, as in `noise.profile`. They stand in for `correlation`."""

    @property
    def joined(self) -> list[int]:
        """The places in `scales` of the channels that take part."""
        return [index for index, scale in enumerate(self.scales) if scale]

    @property
    def truncated(self) -> bool:
        """Whether components were left out, for holding little but noise."""
        return len(self.rotation) < len(self.joined)

    @model_validator(mode="after")
    def _check_rotation(self) -> Self:
        import numpy as np

        if {len(row) for row in self.rotation} != {len(self.joined)} - {0}:
            raise ValueError("each row of its rotation needs one weight for each of its scales that is not 0")
        if {len(self.levels), len(self.correlation), len(self.profiles or self.levels)} != {len(self.rotation)}:
            raise ValueError("its levels, correlation and profiles need one entry for each row of its rotation")
        rows = np.reshape(self.rotation, (len(self.rotation), len(self.joined)))
        if (np.abs(np.einsum("ic,jc->ij", rows, rows) - np.eye(len(rows))) > 0.01).any():
            raise ValueError("the rows of its rotation must be orthonormal")
        return self
