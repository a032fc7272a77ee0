"""Read and replace a file as a whole, even if another program holds it for a moment."""

import hashlib
import os
import time
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeVar

import torch

from torch_bdl.run.paths import absolute, saved_at

# The seconds to wait between tries, 2.5 in all. On Windows a file cannot be opened or replaced
# while a virus scanner or a backup program holds it.
PAUSES = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28)
CHUNK_BYTES = 2**20

Result = TypeVar("Result")


def load_whole(path: str | os.PathLike[str], name: str) -> Any:
    """Return what a file holds, if its checksums match. No code in it is run."""
    try:
        file = _with_retries(lambda: saved_at(path).open("rb"))
    except FileNotFoundError:
        raise FileNotFoundError(f"{name} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise ValueError(f"{name} cannot be read: it is a folder. Name a file.") from None
    except OSError as error:
        raise OSError(
            f"{name} cannot be opened: {error}. It was left as it is. Check its permissions, and "
            "close any program that holds it."
        ) from error
    with file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum does not match")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except Exception as error:  # a damaged archive can raise nearly anything
            raise ValueError(
                f"{name} cannot be read: it is cut short, damaged or not a file of torch-bdl. It "
                "was left as it is. Restore a copy, or name a new file to start again."
            ) from error


def save_whole(
    content: Mapping[str, Any],
    path: str | os.PathLike[str],
    name: str,
    checksums: set[bytes] | None = None,
) -> None:
    """Replace the file atomically, so that a kill cannot damage it. A symbolic link is followed.

    The new file's checksum is added to `checksums` before the rename, so that it is there even if
    an interrupt follows at once.
    """
    path = Path(os.path.realpath(absolute(path)))
    if os.path.lexists(path) and not os.path.isfile(path):
        raise OSError(f"{name} cannot be written: {path} is not a regular file. Name a file.")
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w+b") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
            if checksums is not None:
                checksums.add(_checksum(file))
        _with_retries(lambda: partial.replace(path))
    except (OSError, RuntimeError) as error:
        # On a full disk torch raises its own error while it handles the OSError. Report the
        # OSError.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        with suppress(OSError):
            partial.unlink()
        raise OSError(
            f"{name} cannot be written: {cause}. Any earlier save is still intact. "
            "Free some space, close any program that holds the file, or name a writable path."
        ) from error


def checksum_of(path: Path) -> bytes | None:
    """Return a hash of the file's bytes, or None if there is no file."""
    try:
        with _with_retries(lambda: path.open("rb")) as file:
            return _checksum(file)
    except FileNotFoundError:
        return None


def _checksum(file: IO[bytes]) -> bytes:
    hasher = hashlib.sha256()
    file.seek(0)
    while chunk := file.read(CHUNK_BYTES):
        hasher.update(chunk)
    return hasher.digest()


def _with_retries(action: Callable[[], Result]) -> Result:
    for pause in PAUSES:
        try:
            return action()
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            raise  # Waiting does not cure a wrong path.
        except OSError:
            time.sleep(pause)
    return action()
