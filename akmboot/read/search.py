"""Finding the input files. Links are followed, and a part that cannot be read or would be left out stops the run."""

import fnmatch
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from akmboot.errors import ConfigError, DataError, suggest
from akmboot.read.files import ENDINGS, PARQUET_ENDINGS, ending, partitions
from akmboot.spec.files import FileOptions, FileSet

_TABLE_LOGS = {"Delta Lake": "_delta_log", "Iceberg": "metadata/*.metadata.json*", "Hudi": ".hoodie"}
_NO_DATA = (".", "~$")
"""Hidden files and Excel's locks start like this."""
_PARQUET_MARK = b"PAR1"
_PLACEHOLDER = r"\{(\w+)\}"
_TIMES = ("year", "quarter", "month", "period", "wave", "jahr", "annee", "anno", "ano")
"""A placeholder of such a name stands for digits."""


@contextmanager
def reading_files() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot read the data: {error}.", "Check the path and its permissions.") from None


class Found(NamedTuple):
    path: Path
    options: FileOptions
    from_path: dict[str, str | None]
    """The columns that its name and its folders' give it."""


def _refuse_logged_tables(files: Sequence[Path]) -> None:
    """Such a table keeps its old files beside the current ones, and only its log says which are which."""
    for folder in sorted({folder for file in files for folder in file.parents}):
        for kind, log in _TABLE_LOGS.items():
            if any(folder.glob(log)):
                raise DataError(
                    f"{folder} is a table of {kind}, whose folder can hold rows that were since changed or deleted.",
                    "Export its current rows to plain Parquet in another folder, or pass them to akmboot.run as data.",
                )


def _passed_over(path: Path, why: str) -> DataError:
    return DataError(
        f"{path} may be a part of the data, and would be left out, as {why}.",
        "Rename it or move it away, or list the files to read in data.path.",
    )


def _is_chosen(entry: Path, pattern: str) -> bool:
    """Says whether a folder's entry fits one step of a pattern. It stops at data that only just fail to."""
    name = entry.name
    if name.startswith(_NO_DATA) and not pattern.startswith(_NO_DATA):
        return False
    if not fnmatch.fnmatch(name, pattern):  # On Windows, this ignores case.
        is_unpacked_too = name.endswith(".gz") and entry.with_suffix("").exists()
        if fnmatch.fnmatch(name.lower().removesuffix(".gz"), pattern.lower()) and not is_unpacked_too:
            raise _passed_over(entry, f"its name differs from {pattern} in case or by .gz")
        return False
    if name.startswith("_") and not pattern.startswith("_"):  # Spark and Hive keep their books in such files.
        if "=" in name or ending(entry) in ENDINGS:
            raise _passed_over(entry, "its name starts with _")
        return False
    if not entry.exists():
        raise DataError(f"{entry} is a link to something that does not exist.", "Mend the link, or remove it.")
    return True


def _holds_results(folder: Path) -> bool:
    manifest = folder / "run.json"
    return manifest.is_file() and b'"akmboot"' in manifest.read_bytes()


def _matching(folder: Path, steps: Sequence[str], above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yields the files below a folder that fit a pattern, given as its steps between slashes."""
    step, *rest = steps
    if step == "**":
        if (place := folder.resolve()) in above:
            raise DataError(f"{folder} is a link to a folder that holds it.", "Remove the link.")
        yield from _matching(folder, rest or ["*"], above)
        for entry in folder.iterdir():
            is_open = entry.is_dir() or not entry.exists()  # A broken link may have led to a folder.
            if is_open and _is_chosen(entry, "*") and not _holds_results(entry):
                yield from _matching(entry, steps, above | {place})
        return
    for entry in (entry for entry in folder.iterdir() if _is_chosen(entry, step)):
        if rest and entry.is_dir():
            yield from _matching(entry, rest, above)
        elif not rest and not entry.is_dir():
            yield entry


def _could_be_a_part(file: Path) -> bool:
    """Says whether a file beside Parquet files may hold rows, unlike a README, a script or a config."""
    if "=" in file.parent.name or ".parquet" in file.name.lower() or ending(file) in ENDINGS - {"txt"}:
        return True
    with file.open("rb") as content:
        return content.read(len(_PARQUET_MARK)) == _PARQUET_MARK


def _parquet_files_in(folder: Path, all_are_parquet: bool) -> list[Path]:
    files = sorted(_matching(folder, ["**"]))
    parts = [file for file in files if all_are_parquet or ending(file) in PARQUET_ENDINGS]
    if not parts:
        raise DataError(
            f"The folder {folder} has no Parquet files.",
            "For other formats, give a pattern such as *.csv. For parts with no ending, set data.format: parquet.",
        )
    _refuse_logged_tables(parts)
    for file in sorted({*files} - {*parts}):
        if _could_be_a_part(file):
            raise DataError(
                f"{file} may be a part of the data, and would be left out, as its name does not end in .parquet.",
                f"If it is Parquet, set data.format: parquet. If it is no part, write {folder / '**' / '*.parquet'}.",
            )
    return parts


def _path_pattern(steps: Sequence[str]) -> re.Pattern[str]:
    """Returns the expression that reads the placeholders' values from a path that fits these steps."""
    seen = set[str]()

    def translated(token: re.Match[str]) -> str:
        if (name := token[1]) is None:
            return {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*?"}.get(
                token[0], "." if token[2] else re.escape(token[0])
            )
        if name in seen:
            return f"(?P={name})"
        seen.add(name)
        return rf"(?<!\d)(?P<{name}>\d+)(?!\d)" if name.lower() in _TIMES else f"(?P<{name}>[^/]+?)"

    return re.compile(re.sub(rf"{_PLACEHOLDER}|(\?|\[[^]]+\])|\*\*/?|.", translated, "/".join(steps)), re.IGNORECASE)


def _with_placeholders(files: Sequence[Path], root: Path, steps: Sequence[str]) -> dict[Path, dict[str, str]]:
    """Returns the files whose names have a value for each placeholder, with those values."""
    pattern, found = _path_pattern(steps), {}
    for file in files:
        if fits := pattern.fullmatch(name := file.relative_to(root).as_posix()):
            values = fits.groupdict().items()
            found[file] = {key: str(int(own)) if key.lower() in _TIMES else own for key, own in values}
        elif len(re.findall(r"\d", name)) > len(re.findall(r"\d", "".join(steps))):
            raise _passed_over(file, f"its name has more than digits where {'/'.join(steps)} asks for them")
    return found


def _files_at(location: str, file_format: str | None) -> dict[Path, dict[str, str]]:
    """Returns each file, with the values that it has for any placeholders such as {year}."""
    path = Path(location)
    if path.is_file():
        return {path: {}}
    if path.is_dir():
        return {file: {} for file in _parquet_files_in(path, file_format == "parquet")}
    # Only the part that does not exist is a pattern, so brackets in a folder's name are harmless.
    root = next((folder for folder in path.parents if folder.is_dir()), Path())
    written = path.relative_to(root).parts
    if any("**" in step and step != "**" for step in written):
        raise ConfigError(f"data.path {path} is not a valid pattern.", "Put ** alone between slashes.")
    has_names = all(name.isidentifier() for name in re.findall(_PLACEHOLDER, "/".join(written)))
    steps = [re.sub(_PLACEHOLDER, "?*", step) if has_names else step for step in written]
    is_pattern = any(sign in step for step in steps for sign in "*?[")
    files = sorted(set(_matching(root, steps))) if is_pattern else []
    found = {file: {} for file in files} if steps == [*written] else _with_placeholders(files, root, written)
    if not found:
        neighbours = [entry.name for entry in root.iterdir()]
        remedy = "Check the path; in a config it is relative to the config's folder."
        raise DataError(f"No data file was found at {path}.", suggest(written[0], neighbours, remedy))
    _refuse_logged_tables(files)
    return found


def _refuse_other_formats(found: Sequence[Found]) -> None:
    """Stops if a pattern with a placeholder misses a period only because its file has another format."""

    def stem(file: Path) -> str:
        return file.name.lower().removesuffix(".gz").removesuffix(ending(file))

    stems = {stem(file.path) for file in found}
    dated = [file.path for file in found if any(name.lower() in _TIMES for name in file.from_path)]
    shapes = {(file.parent, re.sub(r"\d", "0", stem(file))) for file in dated}
    endings = set(map(ending, dated))
    for entry in sorted(entry for folder in {file.parent for file in dated} for entry in folder.iterdir()):
        is_alike = (entry.parent, re.sub(r"\d", "0", stem(entry))) in shapes
        if is_alike and stem(entry) not in stems and ending(entry) in ENDINGS - endings:
            raise _passed_over(entry, "it has another ending than the pattern, which may end in .*")


def find_files(files: FileSet) -> list[Found]:
    """Returns the files that `path` names, in its order and within a folder or a pattern by name."""
    with reading_files():
        found = [
            Found(file, options, partitions(file) | values)
            for location, options in files.entries
            for file, values in _files_at(location, options.format).items()
        ]
        _refuse_other_formats(found)
    if len({(file.path.resolve(), file.options.sheet) for file in found}) < len(found):
        raise ConfigError(
            "data.path finds the same file twice.", "List each file once. A pattern can be narrowed, as in 201[0-4]."
        )
    return found


def input_paths(file_sets: Sequence[FileSet]) -> list[Path]:
    return [found.path for files in file_sets for found in find_files(files)]
