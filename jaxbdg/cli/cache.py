"""The command keeps what it has compiled, so that its next start is faster."""

import contextlib
import os
import re
from pathlib import Path

import jax

DAMAGED = r"Error reading persistent compilation cache entry for '([\w.-]+)'"  # JAX's warning, with the program's name


def keep_compilations() -> None:
    """Keeps compilations in the user's cache folder, unless JAX has another, or it cannot be written to."""
    if _folder() is None:
        import platformdirs  # only here, so that all of jaxbdg can be imported without it

        with contextlib.suppress(OSError, RuntimeError):
            folder = platformdirs.user_cache_path("jaxbdg", appauthor=False)
            if folder.is_absolute():  # it starts with a plain ~ if the user has no home
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def drop_damaged(warning: str) -> bool:
    """If JAX warns that it cannot read a program, deletes the entries of that name, and tells whether it could.

    JAX compiles the program next, but never writes over an entry. A kill or a full disk can leave a truncated one.
    """
    damaged, folder = re.match(DAMAGED, warning), _folder()
    if damaged is None or folder is None:
        return False
    try:
        entries = list(Path(folder).glob(f"{damaged[1]}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def _folder() -> str | None:
    """The folder in which JAX keeps compilations, if any."""
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
