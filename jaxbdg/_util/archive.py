"""Versioned files of named arrays: NumPy's .npz with a JSON header, written atomically and read without pickle."""

import contextlib
import glob
import io
import json
import math
import os
import shutil
import stat
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Shaped

from jaxbdg._util.machine import host_memory, in_gigabytes

_HEADER_RATIO = 30  # a header that unpacks to more than this many times the whole file is no JSON of ours
_FAULTS = (
    zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, KeyError, TypeError, AttributeError,
    NotImplementedError, RuntimeError, OverflowError,
)  # fmt: skip
_ARRAY_HEADER = 2**14  # bytes, which hold the longest header that NumPy reads
_DRAFT_STEM = 50  # characters of a file's name in that of its draft, which must stay within 255 bytes


def expanded(path: str | os.PathLike[str]) -> Path:
    """The path with a leading ~ turned into a home folder. As in a shell, it stays a character if there is none."""
    return Path(os.path.expanduser(path))


def check_destination(name: str, path: str | os.PathLike[str]) -> Path:
    """The expanded path, once it is certain that the file can be written. A long run should not find that out last."""
    path = expanded(path)
    if path.is_dir():
        raise ValueError(f"{name}: {path} is a folder. Give the name of a file.")
    if path.exists():
        if not os.access(path, os.W_OK):
            raise ValueError(f"{name}: {path} is write-protected. Allow writing, or choose another path.")
        return path
    if os.path.islink(target := os.path.realpath(path)):
        raise ValueError(f"{name}: {path} is a loop of links. Remove it, or choose another path.")
    if not os.path.isdir(folder := os.path.dirname(target)) or not os.access(folder, os.W_OK):
        raise ValueError(f"{name}: cannot write into the folder {folder}. Create it, or choose another.")
    return path


def write(path: Path, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Writes the arrays, with a header that names their `kind` and `version`.

    Only the content of the file changes. If it can be replaced whole, a reader sees the old one or the new one.
    """
    text = json.dumps({"format": f"jaxbdg {kind}", "version": version, **header})
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write to, which takes the place of `path` in one step if the block ends without an error.

    Where a new file cannot stand in for the old one, the content is collected in memory and written at the end.
    A process that is killed cannot remove its draft, so the next write to the same path does.
    """
    old, target = path.stat() if path.exists() else None, Path(os.path.realpath(path))
    stem, started = f".{target.name[:_DRAFT_STEM]}.{zlib.crc32(os.fsencode(target.name)):x}.", time.time()
    draft = target.with_name(f"{stem}{uuid.uuid4().hex[:8]}.part")  # unique enough
    try:
        if old is None or _can_stand_in(draft, target, old):
            with open(draft, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        else:
            yield (content := io.BytesIO())
            path.write_bytes(content.getbuffer())
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)
            for other in target.parent.glob(f"{glob.escape(stem)}*.part"):
                if other.stat().st_ctime < started:  # or else someone is writing to it
                    other.unlink()


def _can_stand_in(draft: Path, target: Path, old: os.stat_result) -> bool:
    """Makes an empty file with the owner and the rights of the target. No file stands in for a pipe or a hard link."""
    if not stat.S_ISREG(old.st_mode) or old.st_nlink != 1:
        return False
    try:
        draft.touch(0o600, exist_ok=False)  # private, until it has the target's rights
        if (draft.stat().st_uid, draft.stat().st_gid) != (old.st_uid, old.st_gid):
            os.chown(draft, old.st_uid, old.st_gid)
        shutil.copystat(target, draft)
    except OSError:
        return False
    return True


class DamagedFile(ValueError):
    """A file that cannot be read as what it should be."""

    pass


class Archive:
    """An open file. Its header and its arrays' shapes have been read and checked, and none of their content."""

    def __init__(self, path: Path, file: BinaryIO, newest: dict[str, int]) -> None:
        """`newest` has the last version of each kind that may be in the file. Any other is refused."""
        self._path, self.kind = path, next(iter(newest))
        with self.checking():
            self._zip = zipfile.ZipFile(file)
            if self._zip.getinfo("header.npy").file_size > _HEADER_RATIO * file.seek(0, os.SEEK_END):
                raise ValueError("its header is far larger than the file")
            self._shape("header")
            self.header = json.loads(self._array("header").tobytes())
            kind_in_file, version = self.header["format"], int(self.header["version"])
        if kind_in_file not in [f"jaxbdg {kind}" for kind in newest]:
            raise ValueError(f"{path} holds a {kind_in_file!s:.80}, not a jaxbdg {self.kind}. Check the path.")
        self.kind = kind_in_file.removeprefix("jaxbdg ")
        if version > newest[self.kind]:
            raise ValueError(
                f"{path} has format version {version}, and this jaxbdg reads up to {newest[self.kind]}. Upgrade jaxbdg."
            )
        with self.checking():
            names = [entry.removesuffix(".npy") for entry in self._zip.namelist() if entry.endswith(".npy")]
            self.shapes = {name: self._shape(name) for name in names if name != "header"}

    def read(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The arrays of these names, unless together they exceed the memory."""
        sizes = {name: self._zip.getinfo(f"{name}.npy").file_size for name in names}
        if (total := sum(sizes.values())) > host_memory():
            largest = max(sizes, key=sizes.__getitem__)
            raise ValueError(
                f"{self._path} holds {in_gigabytes(total)}, most of it in {largest!r}, "
                f"and this process may use {in_gigabytes(host_memory())}. Open it where there is more memory."
            )
        with self.checking():
            return {name: self._array(name) for name in sizes}

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        """Blames the file for what goes wrong inside."""
        try:
            yield
        except _FAULTS as error:
            raise DamagedFile(
                f"{self._path} is damaged, or is not a jaxbdg {self.kind} ({error!s:.200}). Restore it from a copy, "
                "or run again."
            ) from error

    def _shape(self, name: str) -> tuple[int, ...]:
        """The shape that an array declares, checked against the bytes that the file holds for it."""
        entry = self._zip.getinfo(f"{name}.npy")
        with self._zip.open(entry) as member:
            start = io.BytesIO(member.read(_ARRAY_HEADER))
        npy = np.lib.format
        read_header = npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(start)
        if dtype.kind not in "biufc":
            raise ValueError(f"{name!r} holds no numbers")
        stored = entry.compress_size if entry.compress_type == zipfile.ZIP_STORED else entry.file_size
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != stored - start.tell():
            raise ValueError(f"{name!r} claims the shape {shape}, but has {stored - start.tell()} bytes")
        return shape

    def _array(self, name: str) -> Shaped[np.ndarray, "..."]:
        """One array, which cannot hold a pickle."""
        with self._zip.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)


@contextlib.contextmanager
def opened(path: Path, newest: dict[str, int]) -> Iterator[Archive]:
    """The file as an `Archive` of one of these kinds. A pipe is read into memory, because a zip file needs seeking."""
    with open(path, "rb") as file:
        yield Archive(path, file if file.seekable() else io.BytesIO(file.read()), newest)
