"""Read, write and lock a checkpoint file, and check what is read from it."""

import os
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock

from torch_bdl.run.stored.disk import checksum_of, load_whole, save_whole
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
    """One run's claim on a file. It knows its own saves by their bytes, not by time stamps."""

    def __init__(self, path: Path) -> None:
        # Links are followed once, so that all names of a file share one lock.
        self.path, self.name = Path(os.path.realpath(path)), f"The checkpoint {str(path)!r}"
        self._due = 0.0
        self._saves: set[bytes] = set()  # the checksums of this run's saves
        self._writer = uuid.uuid4().hex  # makes them differ from another run's in the same state
        # Runs in one process share the lock, so that an abandoned run does not block the next.
        self._lock = filelock.FileLock(f"{self.path}.lock", thread_local=False, is_singleton=True)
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

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, content: Callable[[], dict[str, Any]]) -> None:
        """Save. Raise `OSError` if that fails, and `ValueError` if another run has the file."""
        start = time.monotonic()
        try:
            if self._saves and (found := self._checksum()) and found not in self._saves:
                raise ValueError(
                    f"{self.name} has been written by another run since this one began, and was "
                    "left as it is. Give each run a file of its own."
                )
            save_whole(content() | {"writer": self._writer}, self.path, self.name, self._saves)
        finally:
            end = time.monotonic()
            self._due = end + max(INTERVAL, IDLE_FACTOR * (end - start))

    def write_last(self, content: Callable[[], dict[str, Any]], abandoned: bool) -> None:
        """Save, unless another run has the file.

        An `abandoned` run is closed late, so it must not bring back a file that has been deleted.
        """
        found = self._checksum()
        if found in self._saves or (found is None and not abandoned):
            self.write(content)

    def _checksum(self) -> bytes | None:
        try:
            return checksum_of(self.path)
        except OSError as error:
            raise OSError(
                f"{self.name} cannot be opened: {error}. Check the path and its permissions, and "
                "close any program that holds the file."
            ) from error
