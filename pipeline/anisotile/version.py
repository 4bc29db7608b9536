"""The version, in a module that every layer may import."""

VERSION = "0.3.0"


def own_version() -> str:
    return VERSION
