"""The diffusion methods. Nothing outside this package asks which method it has."""

from anisotile.methods.base import Method

METHODS: dict[str, type[Method]] = {}
