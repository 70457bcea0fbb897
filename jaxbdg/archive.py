"""Versioned files of named arrays: NumPy's .npz with a JSON header, written atomically and read without pickle."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np


def check_destination(name: str, path: str | os.PathLike[str]) -> Path:
    """Find out before a long run that its file cannot be written."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{name}: {path} is a folder. Give the name of a file.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{name}: cannot write into the folder {path.parent}. Create it, or choose another.")
    return path


def write(path: Path, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """A reader sees the old file or the new one, wherever the writer is killed."""
    text = json.dumps({"format": f"jaxbdg {kind}", "version": version, **header})
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(draft, "wb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


class DamagedFile(ValueError):
    pass


def read(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                arrays = {name: stored[name] for name in stored.files}
            header = json.loads(arrays.pop("header").tobytes())
            found, version = header["format"], int(header["version"])
        except (
            zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, KeyError, TypeError, AttributeError,
            NotImplementedError, RuntimeError,
        ) as error:  # fmt: skip
            raise DamagedFile(
                f"{path} is damaged, or is not a jaxbdg {kind} ({error}). Restore it from a copy, or run again."
            ) from error
    if found != f"jaxbdg {kind}":
        raise ValueError(f"{path} holds a {found}, not a jaxbdg {kind}. Check the path.")
    if version > newest:
        raise ValueError(f"{path} has format version {version}, and this jaxbdg reads up to {newest}. Upgrade jaxbdg.")
    return header, arrays
