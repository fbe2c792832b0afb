"""Futures that stay on their threads, and the Unix sockets through which they take batches."""

import pickle
import selectors
import socket
import tempfile
import time
import uuid
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, cast

import dask
from distributed import Client, Future
from distributed.client import done_callback

from ..arrays import Array
from ..errors import MlsisError
from ..usercode.shipping import Shipment
from .solving import solve
from .tasks import Reply, Task

_GONE = (OSError, EOFError, pickle.UnpicklingError)


class Piece(NamedTuple):
    """Rows of a request, from `start` on."""

    request: int
    level: int
    start: int
    u: Array


class Line:
    """One end of a socket whose two ends take turns to send.

    Unlike a `multiprocessing` connection, it gives up on a peer that stalls within a message.
    """

    def __init__(self, connection: socket.socket, patience: float) -> None:
        connection.settimeout(patience)
        self.socket = connection
        self._reader = connection.makefile("rb")

    def send(self, message: object) -> None:
        # Pickle hands an array's own memory to `write`, without a copy.
        pickle.dump(message, self, protocol=5)

    def write(self, data: Any, /) -> None:
        self.socket.sendall(data)

    def receive(self) -> Any:
        return pickle.load(self._reader)

    def close(self) -> None:
        # Unlike closing, a shutdown is heard even if a forked process has a copy of the socket.
        with self.socket, self._reader, suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)


@dataclass(frozen=True)
class _Shift:
    """Runs on a worker, until the driver hangs up or falls silent."""

    path: str
    model: Shipment | str
    patience: float

    def __call__(self, _: int) -> None:
        with closing(Line(socket.socket(socket.AF_UNIX), self.patience)) as line, suppress(*_GONE):
            line.socket.connect(self.path)
            while True:
                level, u = line.receive()
                line.send(Task(solve, level, self.model, guarded=False)(u))


class Crew:
    """A shift for each of the workers' `threads`, to be used for `length` seconds.

    They join as Dask starts them. One that starts after `close` finds no socket, and ends at once.
    """

    def __init__(
        self,
        client: Client,
        model: Shipment | str,
        threads: Mapping[str, int],
        levels: set[int],
        length: float,
    ) -> None:
        self.threads, self.levels, self.length = threads, levels, length
        self.heard = self._began = time.monotonic()
        self.busy: dict[Line, Piece] = {}
        self.lost: list[Piece] = []
        self._idle: list[Line] = []
        name = f"level_{'+'.join(map(str, sorted(levels)))}-{uuid.uuid4().hex}"
        keys = [(name, worker, k) for worker, count in threads.items() for k in range(count)]
        with ExitStack() as stack:
            # Pickles run code, so the socket is in a folder that only this user can enter.
            path = f"{stack.enter_context(tempfile.TemporaryDirectory(prefix='mlsis-'))}/crew"
            self._door = stack.enter_context(socket.socket(socket.AF_UNIX))
            self._door.bind(path)
            self._door.listen(len(keys))
            self._selector = stack.enter_context(selectors.DefaultSelector())
            self._selector.register(self._door, selectors.EVENT_READ)
            # While the last crew is leaving, Dask would queue two shifts for one thread.
            with dask.annotate(workers=itemgetter(1), allow_other_workers=True):
                shift = _Shift(path, model, patience=2 * length)
                futures = client.map(shift, range(len(keys)), key=keys, pure=False)
            # A shift that is let go while it runs is missing from the dashboard, and
            # `fire_and_forget` keeps for good one that ends before the scheduler gets that message.
            for future in futures:
                cast(Any, client.loop).add_callback(done_callback, future, Future.release)
            self._stack = stack.pop_all()

    @property
    def over(self) -> bool:
        return time.monotonic() > self._began + self.length

    @property
    def ready(self) -> bool:
        """Whether a batch can be given. None is after one has been lost."""
        return bool(self._idle) and not self.lost

    def give(self, piece: Piece) -> None:
        line = self._idle.pop()
        self.busy[line] = piece
        try:
            line.send((piece.level, piece.u))
        except _GONE:
            self._drop(line)

    def collect(self, timeout: float) -> list[tuple[Piece, Reply | MlsisError]]:
        """Wait for replies, and let in the shifts that have started."""
        done = []
        for key, _ in self._selector.select(timeout):
            if (line := key.data) is None:
                self._admit()
                continue
            try:
                reply = line.receive()
            except _GONE:
                self._drop(line)
            else:
                done.append((self.busy.pop(line), reply))
                self._idle.append(line)
        self.heard = time.monotonic()
        return done

    def close(self) -> None:
        self._stack.close()

    def _admit(self) -> None:
        try:
            line = Line(self._door.accept()[0], self.length)
        except OSError:  # This process may open no more files.
            self._selector.unregister(self._door)
            return
        self._stack.callback(line.close)
        self._selector.register(line.socket, selectors.EVENT_READ, line)
        self._idle.append(line)

    def _drop(self, line: Line) -> None:
        self._selector.unregister(line.socket)
        if line in self.busy:
            self.lost.append(self.busy.pop(line))
        else:
            self._idle.remove(line)
