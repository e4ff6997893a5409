"""What `akmboot doctor` says of an installation. It reads none of the user's data."""

import platform
import re
import sys
from collections.abc import Iterator
from importlib import metadata

from akmboot.errors import AkmbootError
from akmboot.runtime.build import this_build
from akmboot.runtime.machine import memory_grant, thread_grant

_FEATURES = ("avx2", "fma", "bmi2", "avx512f", "neon")
_FOR_POLARS = ("avx2", "fma", "bmi2")
_OPTIONAL = ("distributed", "dask-jobqueue")


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _libraries() -> str:
    required = metadata.requires("akmboot") or () if _version("akmboot") else ()
    names = [re.split(r"[^\w-]", line)[0] for line in required if "extra ==" not in line]
    return ", ".join(f"{name} {_version(name) or 'not installed'}" for name in (*names, "llvmlite", *_OPTIONAL))


def describe_installation() -> Iterator[tuple[str, str]]:
    """Yields each fact with its title as soon as it is known, so that a library that cannot load loses none.

    Polars is not loaded here: on a processor that it was not built for, that would end the process without a word.
    """
    yield "akmboot", this_build()
    yield "Python", f"{platform.python_version()} on {platform.platform()}, at {sys.executable}"
    yield "Libraries", _libraries()
    threads, memory = thread_grant(), memory_grant()
    yield "Threads", f"{threads.amount:,}, from {threads.source}"
    yield "Memory", f"{memory.amount / 1e9:,.1f} GB, from {memory.source}"

    from llvmlite import binding

    features = [name for name in _FEATURES if binding.get_host_cpu_features().get(name)]
    yield "Processor", f"{platform.machine()} {binding.get_host_cpu_name()}; features: {', '.join(features) or 'none'}"
    lacking = [name for name in _FOR_POLARS if name not in features]
    if lacking and platform.machine().lower() in ("x86_64", "amd64") and not _version("polars-runtime-compat"):
        raise AkmbootError(
            f"This processor, or its virtual machine, lacks {', '.join(lacking)}, which polars needs.",
            'Install polars\' build for older processors: pip install "polars[rtcompat]".',
        )

    from akmboot.kernels.cache import cache_folders, writable_folder

    if folder := writable_folder():
        yield "Kernel cache", str(folder)
    else:
        tried = " or ".join(map(str, cache_folders()))
        yield "Kernel cache", f"none, as {tried} cannot be written. Set NUMBA_CACHE_DIR to a folder that can."
