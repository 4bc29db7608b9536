"""Whether the processor has the one instruction that the kernels cannot do well without."""

import os
import platform
from collections.abc import Collection
from functools import cache

from anisotile.errors import notice


@cache
def missing_fma() -> str | None:
    """Why this process must emulate fused multiply-adds, and what to do; None if it has the instruction."""
    from llvmlite import binding

    # Every other processor that numba supports has it.
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return None
    if not _has_fma(binding.get_host_cpu_features().flatten()):
        return (
            "the processor does not offer it. In a virtual machine, set the CPU's type to the host's; "
            "otherwise use a newer computer"
        )
    generic = os.environ.get("NUMBA_CPU_NAME", "").lower() == "generic"
    if generic and not _has_fma(os.environ.get("NUMBA_CPU_FEATURES", "")):
        return "NUMBA_CPU_NAME is generic. Unset it"
    if "-fma" in os.environ.get("NUMBA_CPU_FEATURES", "").split(","):
        return "NUMBA_CPU_FEATURES turns it off. Unset that"
    return None


def _has_fma(features: str) -> bool:
    return not {"+fma", "+fma4"}.isdisjoint(features.split(","))


def notice_missing_fma(causes: Collection[str | None] | None = None) -> None:
    """`causes` has what `missing_fma` says in each worker's process. By default the work is done in this one."""
    causes = [missing_fma()] if causes is None else causes
    if lacking := list(filter(None, causes)):
        where = f" on {len(lacking)} of {len(causes)} workers" if len(causes) > 1 else ""
        notice(
            "no-fma",
            f"Fused multiply-add (FMA) has to be emulated{where}, which gives the same pixels but makes the default "
            f"method at least 30 times as slow: {lacking[0]}.",
        )
