"""The thread that writes new solves to a store while the run goes on."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from .root import Store, writing

FLUSH_SECONDS = 1.0  # A run that is killed loses the solves of this time.
MOST_PENDING_BYTES = 2**23  # Beyond these, a quick model waits for the disk.

Batches = list[np.ndarray]
Write = Callable[[Batches], None]


class Writer:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._pending: dict[Write, Batches] = {}
        self._pending_bytes, self._last_added = 0, time.monotonic()
        self._adding, self._flushing = threading.Lock(), threading.Lock()
        self._error: Exception | None = None

    @contextmanager
    def adding(self, write: Write, size: int) -> Iterator[Batches]:
        """The block adds about `size` bytes to the batches that `write` will be given."""
        with self._adding:
            yield self._pending.setdefault(write, [])
            now = time.monotonic()
            pause, self._last_added = now - self._last_added, now
            self._pending_bytes += size
        # A slow solve in this process may hold the GIL, and keep the thread from writing.
        if self._error or pause > FLUSH_SECONDS or self._pending_bytes > MOST_PENDING_BYTES:
            self.flush()

    def flush(self) -> None:
        # In a thread even here, where Ctrl-C could otherwise land in the middle of a write.
        helper = threading.Thread(target=self.write_pending, name="mlsis-writer")
        helper.start()
        helper.join()
        if self._error:
            raise self._error

    def write_pending(self) -> None:
        """After an error nothing more is written, and the run's own thread raises it."""
        with self._flushing:
            with self._adding:
                pending, self._pending, self._pending_bytes = self._pending, {}, 0
            try:
                with writing(self.store.path):
                    for write, batches in pending.items():
                        if batches and not self._error:
                            self.store.lock.check()
                            write(batches)
            except Exception as error:
                self._error = error


@contextmanager
def open_writer(store: Store) -> Iterator[Writer]:
    """However the block ends, what was added is written."""
    writer, closing = Writer(store), threading.Event()

    def keep_writing() -> None:
        while not closing.wait(FLUSH_SECONDS):
            writer.write_pending()

    threading.Thread(target=keep_writing, name="mlsis-writer", daemon=True).start()
    try:
        yield writer
    finally:
        closing.set()
        writer.flush()
