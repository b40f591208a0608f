"""Writing a file so that a crash leaves the old one or the new one, never a part."""

import contextlib
import os
import tempfile
from pathlib import Path


def replace_file(path: Path, data: bytes, *, private: bool = False) -> None:
    """A link stays a link, and a file keeps its owner."""
    if path.exists() and not path.is_file():
        path.write_bytes(data)  # a pipe or a device is written to, never replaced
        return
    path = Path(os.path.realpath(path))
    old = path.stat() if path.exists() else None
    try:
        handle, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")  # owner-only
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if not private:
            os.chmod(name, old.st_mode if old else 0o644)
        if old and hasattr(os, "chown"):
            # Else a change under sudo would lock the daemon's user out of its own secrets.
            with contextlib.suppress(OSError):
                os.chown(name, old.st_uid, old.st_gid)
        os.replace(name, path)
    except BaseException:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name)
        raise
