"""Telling one akmboot from another, so that work is shared only between copies that compute alike."""

import hashlib
from functools import cache
from pathlib import Path

from akmboot.version import __version__


@cache
def _source_digest() -> str:
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    for file in sorted(root.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))  # Git may change line ends on Windows.
    return digest.hexdigest()[:12]


def this_build() -> str:
    """The version and a digest of the source, as two installs from git can share a version number."""
    return f"{__version__}+{_source_digest()}"
