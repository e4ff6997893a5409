"""Keeps compiled kernels on disk, so that only the first run compiles them.

Numba's own cache notices a change to a kernel's file only, so after an upgrade it would run old copies of the helpers
that the kernel calls. Here each file holds one kernel, and is named by a hash of its sources, its argument types, the
libraries and the processor. It appears whole or not at all, and there is no index to keep in step, so any number of
jobs can share a folder without a lock.
"""

import os
import pickle
import secrets
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
import xxhash
from llvmlite import binding
from numba.core import caching, compiler, serialize, sigutils
from numba.core.runtime import rtsys

from akmboot.kernels.sources import common_digest, describe_type, function_digest

_SUBFOLDER, _BUILDS_KEPT, _CHECKSUM_BYTES = "akmboot-kernels", 3, 16

on_failed_save: list[Callable[[str], None]] = []
"""These are told why a kernel could not be saved. It runs all the same, from memory."""


def cache_folders() -> list[Path]:
    """Returns the folders in which kernels are looked for. The first that can be written gets new ones."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places = [Path(chosen)]
    else:
        places = [Path(__file__).with_name("__pycache__")]
        with suppress(OSError, RuntimeError, ValueError):  # A batch job's user may have no home.
            places += filter(Path.is_absolute, [platformdirs.user_cache_path("akmboot", appauthor=False)])
    return [place / _SUBFOLDER / common_digest() for place in places]


def writable_folder() -> Path | None:
    """Returns the folder that gets new kernels, if any can be written."""
    for folder in cache_folders():
        with suppress(OSError):
            _write(probe := folder / f"{secrets.token_hex(8)}.probe", b"")
            probe.unlink()
            return folder
    return None


def _remove_old_builds(folder: Path) -> None:
    with suppress(OSError):
        others = sorted(set(folder.parent.iterdir()) - {folder}, key=lambda other: -other.stat().st_mtime)
        for other in others[_BUILDS_KEPT - 1 :]:
            shutil.rmtree(other, ignore_errors=True)


def _write(path: Path, content: bytes) -> None:
    """Not through `tempfile`, which on Windows tries 2³¹ names in a folder that cannot be written."""
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_old_builds(path.parent)
    partial = path.with_name(f"{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(xxhash.xxh3_128_digest(content) + content)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _read(path: Path) -> bytes | None:
    """Returns the file's content, or None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == xxhash.xxh3_128_digest(content) else None


def _machine_code_alone(compiled: Any) -> tuple[Any, ...]:
    """Returns what numba would save, less what only another kernel could use. Loading that would take twice as long.

    In place of the kernel's intermediate code goes a stub, from which numba learns the name of its entry point.
    """
    (name, kind, (machine_code, _)), *description, _ = compiled._reduce()
    stub = binding.parse_assembly(f'define void @"{compiled.fndesc.llvm_cpython_wrapper_name}"() {{ ret void }}')
    return (name, kind, (machine_code, stub.as_bitcode())), *description, ()


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Takes the place of numba's cache for one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @property
    def cache_path(self) -> str:
        return str(cache_folders()[0])

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        function = self._function.__module__, self._function.__qualname__, function_digest(self._function)
        arguments = list(map(describe_type, sigutils.normalize_signature(signature)[0]))
        key = function, arguments, codegen.magic_tuple(), versions, numba.config.BOUNDSCHECK
        return [folder / xxhash.xxh3_128_hexdigest(repr(key).encode()) for folder in cache_folders()]

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        # Machine code needs only numba's runtime. Its compiler's tables, which take 0.3 s to load, can wait.
        rtsys.initialize(target_context)
        for content in filter(None, map(_read, self._paths(signature, target_context.codegen()))):
            return compiler.CompileResult._rebuild(target_context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # It holds addresses that mean nothing to another process.
            return
        content = serialize.dumps(_machine_code_alone(compiled))
        for path in self._paths(signature, compiled.codegen):
            try:
                _write(path, content)
                return
            except OSError as error:
                if _read(path):  # Another job has saved the same, and on Windows has it open.
                    return
                reason = f"{path.parent}: {error.strerror}"
        for listener in on_failed_save:
            listener(reason)
