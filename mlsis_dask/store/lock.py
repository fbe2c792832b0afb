"""One writer to a store.

The operating system's lock ends with its process, so a dead writer never blocks. Some shared
file systems keep such locks to one host or have none, so the holder also keeps counting in the
lock file, and a second run that finds a count there watches whether it moves.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any
from weakref import WeakSet

from ..errors import StoreError

BEAT_SECONDS = 2.0
WATCHED_BEATS = 4
"""Several, so that a busy host or a slow file system is not taken for a dead one."""
_RECORD_BYTES = 512


class WriterLock:
    def __init__(self, file: Path, store: Path) -> None:
        self._path, self._store = file, store
        self._me = {"host": socket.gethostname(), "pid": os.getpid(), "id": uuid.uuid4().hex}
        self._released = threading.Event()
        file.touch()
        self._file = file.open("r+b", buffering=0)
        _held.add(self)
        try:
            self._acquire()
        except BaseException:
            self._file.close()
            raise
        self._heartbeat = threading.Thread(target=self._beat, name="mlsis-lock", daemon=True)
        self._heartbeat.start()

    def check(self) -> None:
        """Refuse to go on if another run took the store while this one's heartbeat stood still."""
        if (holder := self._read()) and holder.get("id") != self._me["id"]:
            raise self._in_use(holder)

    def release(self) -> None:
        self._released.set()
        self._heartbeat.join()
        with self._file, suppress(OSError, StoreError):
            self.check()
            self._write({})

    def _acquire(self) -> None:
        locked = self._lock()
        holder = self._read()
        if holder and not (locked and holder.get("host") == self._me["host"]):
            deadline = time.monotonic() + WATCHED_BEATS * BEAT_SECONDS
            while time.monotonic() < deadline and (now := self._read()):
                if now != holder:
                    raise self._in_use(now)
                time.sleep(BEAT_SECONDS / 10)
        self._write(self._me)

    def _lock(self) -> bool:
        """Take the operating system's lock. False where the file system has none."""
        if sys.platform == "win32":
            return False
        import fcntl

        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self._in_use(self._read()) from None
            return False
        return True

    def _beat(self) -> None:
        for beat in count():
            if self._released.wait(BEAT_SECONDS):
                return
            with suppress(OSError, StoreError):
                self.check()
                self._write(self._me | {"beat": beat})

    def _read(self) -> dict[str, Any]:
        # Opened anew each time, since only that makes NFS fetch another host's writes.
        try:
            record = json.loads(self._path.read_bytes())
        except (FileNotFoundError, ValueError):
            return {}
        return record if isinstance(record, dict) else {}

    def _write(self, record: dict[str, Any]) -> None:
        # Always the same bytes in place, which works on a full disk too.
        self._file.seek(0)
        self._file.write(json.dumps(record).encode().ljust(_RECORD_BYTES))
        if "beat" in record:
            os.fsync(self._file.fileno())

    def _in_use(self, holder: dict[str, Any]) -> StoreError:
        who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
        return StoreError(
            f"the store {self._store} is in use by another run{who}. Wait until that has ended, "
            "or choose another store."
        )


_held: WeakSet[WriterLock] = WeakSet()


def _close_in_child() -> None:
    """A forked child shares its parent's locks, and would keep them after the parent's death."""
    for lock in _held:
        lock._file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
