"""Find the files that a source stands for, and unpack them."""

import bz2
import contextlib
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from jaxvol.data.names import printable
from jaxvol.data.reader import limits
from jaxvol.data.reader.request import Notes
from jaxvol.data.saved_files import part_of, saved_kind
from jaxvol.errors import InputError, name_some

Source = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_ENDINGS = re.compile(r"(\.(csv|tsv|tab|txt|dat|parquet|pq|xls[xm]?|gz|bz2|xz|zip))+$", re.I)
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e)(\.|$)", re.I)
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


class File(NamedTuple):
    name: str  # For messages.
    stem: str  # Names the asset when the file does not.
    data: bytes


@contextlib.contextmanager
def blame(name: object) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{name}: {error}")) from None


def open_files(source: Source, notes: Notes) -> Iterator[File]:
    """Each table file in the source, unpacked, one at a time."""
    for path in find_files(source, notes):
        with blame(path):
            files = _unpack(File(str(path), _stem(path), _read(path)), notes)
        yield from files


def find_files(source: Source, notes: Notes) -> list[Path]:
    several = isinstance(source, Iterable) and not isinstance(source, str | bytes | io.IOBase)
    entries: list[Any] = list(source) if several else [source]  # type: ignore[arg-type]
    if hasattr(source, "shape") or not all(isinstance(e, str | os.PathLike) for e in entries):
        raise InputError(
            f"expected a path, a folder or a list of them, but got {type(source).__name__}"
        )
    if not entries:
        raise InputError("no files were given")
    paths = []
    for entry in entries:
        folder = Path(os.path.expanduser(entry))
        _refuse_saved(folder, saved_kind(folder) if entry else None, "is")
        with blame(entry):
            paths += _expand(os.fspath(entry), notes)
    limits.check(len(paths), limits.MAX_FILES, "files")
    for path in paths:
        _refuse_saved(path, part_of(path), "is part of")
    return paths


def _refuse_saved(path: Path, kind: str | None, relation: str) -> None:
    if kind is not None:
        opener = "jv.load opens" if kind == "fit" else "jv.load and `jaxvol report` open"
        raise InputError(
            printable(f"{path} {relation} a saved {kind}, and not a file of data; {opener} that")
        )


def _stem(path: PurePath) -> str:
    return _ENDINGS.sub("", path.name) or path.name


def _expand(entry: str, notes: Notes) -> list[Path]:
    path = Path(os.path.expanduser(entry))
    if "://" in entry:
        raise InputError("jaxvol reads local files only; download it first")
    try:
        if entry and path.is_dir():
            inside = sorted(path.iterdir())
            return [path / name for name in _tables_among([p.name for p in inside], notes)]
        if entry and path.exists():
            return [path]
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    # The Windows shell leaves patterns to the program.
    if "*" in entry and (matches := sorted(glob.glob(str(path)))):
        return [Path(match) for match in matches]
    raise InputError("no such file or folder")


def _tables_among(names: list[str], notes: Notes) -> list[str]:
    """The table files in a folder or archive; hidden files and lock files go unmentioned."""
    hidden = re.compile(r"(^|/)(\.[^/.]|~\$|__MACOSX|_SUCCESS)")
    seen = [name for name in names if not hidden.search(name)]
    tables: list[str] = []
    others: list[str] = []
    for name in seen:
        is_table = _ENDINGS.search(name) and not _ABOUT_THE_DATA.match(PurePath(name).name)
        (tables if is_table else others).append(name)
    if not tables:
        found = f" (it holds {name_some(others, 5)})" if others else ""
        raise InputError(f"holds no CSV, TSV, Parquet or xlsx file{found}")
    if others:
        notes.tell(f"Passed over what is not a table file: {name_some(others, 5)}.")
    return tables


def _read(path: Path) -> bytes:
    try:
        limits.check(path.stat().st_size, limits.MAX_BYTES, "bytes")
        if path.is_file():
            return path.read_bytes()
        with path.open("rb") as pipe:
            return _read_up_to(pipe, limits.MAX_BYTES, "bytes")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _read_up_to(stream: Any, limit: int, what: str) -> bytes:
    collected = io.BytesIO()
    while block := stream.read(2**22):
        limits.check(collected.tell() + len(block), limit, what)
        collected.write(block)
    return collected.getvalue()


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _unpack(file: File, notes: Notes, inside_archive: bool = False) -> list[File]:
    """Go by the first bytes, since browsers unpack downloads without renaming them."""
    limit, what = limits.unpacked_limit(len(file.data)), "bytes when unpacked"
    try:
        for magic, unpacker in _UNPACKERS.items():
            if file.data.startswith(magic):
                with unpacker(io.BytesIO(file.data)) as stream:
                    file = file._replace(data=_read_up_to(stream, limit, what))
                break
        if not is_zip(file.data):
            return [file]
        with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
            # zipfile never gives more than a member's declared size, so the sum is a true bound.
            limits.check(sum(member.file_size for member in archive.infolist()), limit, what)
            names = [name for name in archive.namelist() if not name.endswith("/")]
            if "xl/workbook.xml" in names:
                return [file]
            if "mimetype" in names or "xl/workbook.bin" in names:
                raise InputError("this kind of workbook is not supported; save it as xlsx or CSV")
            if inside_archive:
                raise InputError("holds another zip archive; unpack it first")
            limits.check(len(names), limits.MAX_FILES, "files")
            files, total = [], 0
            for name in _tables_among(sorted(names), notes) if len(names) != 1 else names:
                member = File(f"{file.name}/{name}", _stem(PurePath(name)), archive.read(name))
                files += _unpack(member, notes, inside_archive=True)
                total += len(files[-1].data)
                limits.check(total, limit, what)
            return files
    except _DAMAGE as error:
        raise InputError(
            f"cannot be unpacked; it is damaged, cut short or locked ({error})"
        ) from None
