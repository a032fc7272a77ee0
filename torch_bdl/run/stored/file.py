"""Read, write and lock a checkpoint file, and check what is read from it."""

import os
import time
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import torch

from torch_bdl.run.stored.format1 import migrated
from torch_bdl.run.stored.schema import VERSION

KEYS = ("fingerprint", "probe", "settings", "progress", "particles", "report", "hand_outs")
# Save every INTERVAL seconds, or after IDLE_FACTOR times the duration of the last save if that is
# longer.
INTERVAL, IDLE_FACTOR = 1.0, 40


def in_present_format(stored: Any, name: str) -> Mapping[str, Any]:
    """Migrate `stored`, or raise if this release cannot read it. `name` says where it is from."""
    version = stored.get("version") if isinstance(stored, Mapping) else None
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the {VERSION} that this torch-bdl "
            "reads. Upgrade torch-bdl."
        )
    if version == 1:
        with suppress(AttributeError, KeyError, TypeError):
            stored, version = migrated(stored), VERSION
    if version != VERSION or any(key not in stored for key in KEYS):
        raise ValueError(
            f"{name} is not a whole state of BirthDeathLangevin. Use one that state_dict() or "
            "checkpoint= wrote, or name a new file to start again."
        )
    return stored


class CheckpointFile:
    def __init__(self, path: Path) -> None:
        self.path, self.name = path, f"The checkpoint {str(path)!r}"
        self._due = 0.0
        self._written: int | None = None  # the file's modification time after our last save
        # Runs in one process share the lock, so that an abandoned run does not block the next.
        self._lock = filelock.FileLock(
            f"{path.absolute()}.lock", thread_local=False, is_singleton=True
        )
        self._held = False

    def claim(self) -> None:
        """Lock the file until `release`. The system also unlocks it if the process is killed."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"{self.name} is in use by another run, and was left as it is. Wait for that "
                "one to end, or name another file."
            ) from None
        except NotImplementedError:  # A file system with no locks still has the check in `write`.
            return
        except OSError as error:
            raise OSError(
                f"{self.name} cannot be written: {error}. Name a writable path."
            ) from error
        self._held = True

    def release(self) -> None:
        if self._held:
            self._held = False
            self._lock.release()

    def read(self) -> Mapping[str, Any] | None:
        """Return the file's content, or None if there is no file."""
        if not self.path.exists():
            return None
        return in_present_format(load_whole(self.path, self.name), self.name)

    def write_if_due(self, content: Callable[[], dict[str, Any]]) -> None:
        if time.monotonic() >= self._due:
            self.write(content)

    def write_unless_replaced(self, content: Callable[[], dict[str, Any]]) -> None:
        """Save, unless the file has been overwritten or deleted since our last save.

        An abandoned run may be closed late, and must not undo what happened in the meantime.
        """
        if self.path.exists() and self.path.stat().st_mtime_ns == self._written:
            self.write(content)

    def write(self, content: Callable[[], dict[str, Any]]) -> None:
        if self._written and self.path.exists() and self.path.stat().st_mtime_ns != self._written:
            raise ValueError(
                f"{self.name} has been written by another run since this one began, and was left "
                "as it is. Give each run a file of its own."
            )
        start = time.monotonic()
        self._written = save_whole(content(), self.path, self.name)
        end = time.monotonic()
        self._due = end + max(INTERVAL, IDLE_FACTOR * (end - start))


def load_whole(path: str | os.PathLike[str], name: str) -> Any:
    """Return what a file holds, if its checksums match. No code in it is run."""
    if not os.path.exists(path):
        raise FileNotFoundError(f"{name} does not exist. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum does not match")
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can raise nearly anything
        raise ValueError(
            f"{name} cannot be read: it is cut short, damaged or not a file of torch-bdl. It was "
            "left as it is. Restore a copy, or name a new file to start again."
        ) from error


def save_whole(content: Mapping[str, Any], path: str | os.PathLike[str], name: str) -> int:
    """Replace the file atomically, so that a kill cannot damage it. Return its time stamp."""
    path = Path(path)
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        written = partial.stat().st_mtime_ns
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        # On a full disk torch raises its own error while it handles the OSError. Report the
        # OSError.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        with suppress(OSError):
            partial.unlink()
        raise OSError(
            f"{name} cannot be written: {cause}. Any earlier save is still intact. "
            "Free some space, or name a writable path."
        ) from error
    return written
