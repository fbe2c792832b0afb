"""Short waves on a LocalCluster, without a trip through the scheduler for each.

A wave of futures takes about 10 ms, which is more than many a wave takes to solve. So each thread
gets one future, a *shift*, that stays for a few seconds and takes batch after batch straight from
the driver. Nothing is recovered here: what shifts leave unsolved goes out as plain futures.
"""

import math
import socket
import time
from collections import deque
from collections.abc import Sequence

import dask
from distributed import Client, LocalCluster

from ..errors import MlsisError
from ..usercode.shipping import Shipment
from .crew import Crew, Piece
from .solving import BATCH_BYTES, TASK_SECONDS, Deliver, Pace
from .tasks import Reply
from .workforce import TICK_SECONDS, Workforce

SHIFT_SECONDS = 2.0
"""After this long the threads go back to Dask, which then shows the shifts and serves others."""


def suits_shifts(client: Client) -> bool:
    cluster = client.cluster
    return (
        isinstance(cluster, LocalCluster)
        and hasattr(socket, "AF_UNIX")
        # An adaptive cluster grows only if it sees a backlog of futures.
        and getattr(cluster, "_adaptive", None) is None
        # The caller may have said which workers to use.
        and not dask.get_annotations()
    )


class Shifts:
    """Opens and closes the crews of one run."""

    def __init__(
        self, client: Client, model: Shipment | str, workforce: Workforce, paces: Sequence[Pace]
    ) -> None:
        self.allowed = False
        """Any trouble with a crew clears this for the rest of the run."""
        self._client = client
        self._model = model
        self._workforce = workforce
        self._paces = paces
        self._crew: Crew | None = None
        self._last_levels: set[int] = set()

    def crew_for(self, wave: Sequence[Piece]) -> Crew | None:
        """The crew that is to solve this wave, if it is known to be short."""
        # So long a pause may mean that a progress callback waited for one of the crew's threads.
        if (crew := self._crew) and time.monotonic() > crew.heard + crew.length:
            self.allowed = False
        if not self.allowed:
            return None
        self._workforce.check()
        threads, before = self._workforce.threads, self._last_levels
        self._last_levels = levels = {piece.level for piece in wave}
        slots = sum(threads.values())
        # Starting the shifts should take no more than a hundredth of their time.
        length = max(SHIFT_SECONDS, 100 * slots * TASK_SECONDS)
        settled = all(self._paces[level].settled for level in levels)
        if not settled or self._seconds(wave) >= length * slots:
            return None
        if crew and crew.threads == threads and levels <= crew.levels and not crew.over:
            return crew
        self.close()
        try:
            # Methods go back and forth between two levels, so the last wave's are served as well.
            self._crew = Crew(self._client, self._model, threads, levels | before, length)
        except OSError:
            self.allowed = False
        return self._crew

    def run(self, crew: Crew, wave: Sequence[Piece], deliver: Deliver) -> list[Piece]:
        """Solve a wave, and return what the crew could not."""
        slots = sum(crew.threads.values())
        shares = {piece.request: math.ceil(len(piece.u) / slots) for piece in wave}
        # Slow solves go first, and the quick ones fill the gaps that they leave.
        left = deque(sorted(wave, key=lambda piece: -piece.level))
        done: list[tuple[Piece, Reply | MlsisError]] = []
        while True:
            # Threads get their next batches before the last ones' values are stored.
            while left and crew.ready:
                work, piece = self._seconds(left), left.popleft()
                size = self._paces[piece.level].shift_size(work, shares[piece.request], slots)
                size = min(size, max(1, BATCH_BYTES // piece.u[0].nbytes))
                if size < len(piece.u):
                    left.appendleft(piece._replace(start=piece.start + size, u=piece.u[size:]))
                crew.give(piece._replace(u=piece.u[:size]))
            for piece, reply in done:
                if isinstance(reply, MlsisError):
                    raise reply
                if reply.typical:
                    self._paces[piece.level].record(reply.solved)
                deliver(piece.request, piece.start, reply.solved)
            if not crew.busy and (not left or crew.lost or crew.over):
                break
            done = crew.collect(TICK_SECONDS)
            self._workforce.check()
            # A dead worker's socket stays open for as long as a process that it forked lives.
            if not done and not crew.threads.keys() <= self._workforce.threads.keys():
                break
        rest = [*crew.lost, *crew.busy.values(), *left]
        self.allowed = not rest
        return rest

    def close(self) -> None:
        crew, self._crew = self._crew, None
        if crew:
            crew.close()

    def _seconds(self, pieces: Sequence[Piece]) -> float:
        return sum(len(piece.u) * self._paces[piece.level].seconds for piece in pieces)
