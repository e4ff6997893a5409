"""Writing a result folder so that earlier results survive a failure, and other people's files are never touched.

New files are written in a hidden staging folder. Only when all are whole do the old ones move aside and the new ones
in, run.json last. run.json lists the files of its run: those, and no others, may be replaced or removed.
"""

import json
import os
import secrets
import shutil
import signal
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from akmboot.errors import ConfigError
from akmboot.results.stata import is_saved_again
from akmboot.runtime.private import create_private, make_private

MANIFEST = "run.json"
_OWN_PREFIX = ".akmboot-"
_STAGING_PREFIX = ".akmboot-staging-"
_SUFFIXES = (".parquet", ".csv", ".pdf", ".png", ".tex", ".html", ".dta")

Content = pl.DataFrame | bytes | Callable[[Path], None]
"""A table, a file's bytes, or a function that writes them."""


def _listed_in(manifest: Path) -> list[str]:
    """The files of the run that wrote this manifest, itself first. Empty if it is not akmboot's."""
    try:
        info = json.loads(manifest.read_text(encoding="utf-8"))
        tables = [name for name in info["files"] if Path(name).name == name and name.endswith(_SUFFIXES)]
        return [MANIFEST, *tables] if "akmboot" in info["versions"] else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def are_effects(names: Collection[str]) -> bool:
    """Says whether these are the files of `output.effects`, which hold identifiers and wages."""
    return "rows.parquet" in names


def _kind_of(names: Collection[str]) -> str:
    """Returns what these files are. None may replace files of another kind."""
    return "effects" if are_effects(names) else "simulation results" if "summary.parquet" in names else "results"


def _new_staging(folder: Path, names: Collection[str]) -> Path:
    """Not from `tempfile`, whose folders on Windows would leave the results readable by their owner alone."""
    staging = folder / f"{_STAGING_PREFIX}{secrets.token_hex(8)}"
    staging.mkdir(0o700 if are_effects(names) else 0o777)
    return staging


def _undo_swap(staging: Path) -> None:
    """Undo whatever part of the swap took place, unless it was complete."""
    folder, new, old = staging.parent, staging / "new", staging / "old"
    if old.is_dir() and (new / MANIFEST).exists():
        for name in _listed_in(new / MANIFEST):
            if not (new / name).exists() and (folder / name).exists():
                (folder / name).replace(new / name)
        for file in sorted(old.iterdir(), key=lambda file: file.name == MANIFEST):
            file.replace(folder / file.name)
    shutil.rmtree(old, ignore_errors=True)


def _roll_back(staging: Path) -> None:
    _undo_swap(staging)
    shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def _signals_held() -> Iterator[None]:
    """Let Ctrl-C and a scheduler's SIGTERM wait for the few renames."""
    received: list[int] = []
    held = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, lambda number, _: received.append(number)) for number in held}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        for waiting in received:
            signal.raise_signal(waiting)


def _own_files(folder: Path, names: list[str]) -> list[str]:
    """The earlier run's files, once it is clear that the new ones replace nothing else."""
    listed = _listed_in(folder / MANIFEST)
    if listed and _kind_of(listed) != _kind_of(names):
        raise ConfigError(
            f"{folder} holds the {_kind_of(listed)} of an earlier run, "
            f"which this run's {_kind_of(names)} would replace.",
            "Move them, or choose another folder.",
        )
    own = [name for name in listed if (folder / name).is_file()]
    for name in (MANIFEST, *names):
        path = folder / name
        if os.path.lexists(path) and not any(path.exists() and path.samefile(folder / other) for other in own):
            raise ConfigError(
                f"{path} is in the way, and no earlier run in that folder lists it as its own.",
                "Move it, or choose another output folder.",
            )
    return own


def unwritable(folder: Path, error: OSError) -> ConfigError:
    return ConfigError(f"The folder {folder} cannot be written: {error.strerror}.", "Choose another output folder.")


def check_folder(folder: Path, names: list[str], inputs: Sequence[Path], warn: Callable[[str], None]) -> None:
    """Find out before the work starts whether the results can be written, and mend what a killed run left.

    The caller must hold the folder's lock, or this could undo another run's swap.
    """
    try:
        _new_staging(folder, names).rmdir()
        for staging in folder.glob(f"{_STAGING_PREFIX}*"):
            _roll_back(staging)
    except OSError as error:
        raise unwritable(folder, error) from None
    own = _own_files(folder, names)
    # A folder that holds other things too, such as the project's own, stays as it is. The files are private anyway.
    is_ours = all(entry.name in own or entry.name.startswith(_OWN_PREFIX) for entry in folder.iterdir())
    if are_effects(names) and is_ours and not make_private(folder):
        warn(
            f"{folder} will hold identifiers and wages, and could not be closed to other users. Check who can read it."
        )
    for path in (folder / name for name in own):
        if any(map(path.samefile, inputs)):
            raise ConfigError(
                f"{path} is an input of this run, and writing to its folder would replace or remove it.",
                "Move it, or choose another output folder.",
            )
        try:
            path.rename(path)  # This changes nothing, but Windows refuses it for a file that is open.
            if path.suffix == ".dta" and is_saved_again(path):
                raise ConfigError(
                    f"{path} has been saved again since the run that wrote it, and this run would replace it.",
                    "Rename it to keep your changes, or delete it.",
                )
        except OSError as error:
            raise ConfigError(
                f"{path} cannot be replaced: {error.strerror}.",
                "Close it in the program that has it open, such as Excel, or choose another output folder.",
            ) from None


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _stage(new: Path, files: Mapping[str, Content], info: dict[str, Any]) -> None:
    is_private = are_effects(files)
    new.mkdir(0o700 if is_private else 0o777)
    for name in (*files, MANIFEST) if is_private else ():
        create_private(new / name).close()
    for name, content in files.items():
        if isinstance(content, bytes):
            (new / name).write_bytes(content)
        elif not isinstance(content, pl.DataFrame):
            content(new / name)
        elif name.endswith(".csv"):
            content.write_csv(new / name)
        else:
            content.write_parquet(new / name)
    (new / MANIFEST).write_text(json.dumps(info, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    for file in new.iterdir():
        _flush(file)


def _swap(staging: Path, names: list[str]) -> None:
    folder = staging.parent
    with _signals_held():
        own = _own_files(folder, names)
        (staging / "old").mkdir()
        for name in own:
            (folder / name).replace(staging / "old" / name)
        for name in (*names, MANIFEST):
            (staging / "new" / name).replace(folder / name)
        _roll_back(staging)


def _keep_aside(stagings: Sequence[Path], error: OSError) -> ConfigError:
    """Saves finished results that cannot take the old ones' place in subfolders, and returns the error that says so."""
    places = [
        staging.with_name(f"finished-{time.strftime('%Y%m%d-%H%M%S')}-{staging.name[-4:]}") for staging in stagings
    ]
    for staging, place in zip(stagings, places, strict=True):
        _undo_swap(staging)
        (staging / "new").rename(place)
    return ConfigError(
        f"The results could not be written to {stagings[0].parent}, as {error.filename or 'a file'} cannot be "
        f"replaced: {error.strerror}. They are complete in {' and '.join(map(str, places))}.",
        "Use them from there. Before the next run, close the file in the program that has it open, such as Excel.",
    )


def write_folders(outputs: Mapping[Path, tuple[Mapping[str, Content], dict[str, Any]]]) -> None:
    """Gives each folder its files and its run.json. All are written before any replaces an earlier run's."""
    staged: dict[Path, list[str]] = {}
    try:
        with ExitStack() as stack:
            for folder, (files, info) in outputs.items():
                folder.mkdir(parents=True, exist_ok=True)
                stack.callback(_roll_back, staging := _new_staging(folder, files))
                _stage(staging / "new", files, info)
                staged[staging] = info["files"]
            for place, (staging, names) in enumerate(staged.items()):
                try:
                    _swap(staging, names)
                except OSError as error:
                    raise _keep_aside(list(staged)[place:], error) from None
    except (OSError, pl.exceptions.PolarsError) as error:
        if not isinstance(error, OSError) and "os error" not in str(error):  # The disk is not at fault.
            raise
        raise ConfigError(
            f"The results could not be written to {folder}: {str(error).splitlines()[0]}.",
            "Earlier results are unchanged. Free some disk space, and run again.",
        ) from None
