"""Serves events as DV does, through dv-processing's own NetworkWriter, on loopback."""

import socket
import time
from collections import deque
from collections.abc import Callable, Iterable

from firmware_sim.dvs import Events

HOST = "127.0.0.1"
MOST_QUEUED = 500  # packets; the writer drops them silently when its own queue is full


class Server:
    """Destroying a writer that has a client hangs. So the process that made one must leave by `os._exit`."""

    def __init__(self, name: str, width: int, height: int, port: int = 0) -> None:
        import dv_processing as dv

        with socket.create_server((HOST, port)) as probe:  # finds a free port, or raises a plain error
            self.port = probe.getsockname()[1]
        self._store = dv.EventStore
        self._writer = dv.io.NetworkWriter(
            HOST, self.port, dv.io.Stream.EventStream(0, "events", name, (width, height))
        )

    def serve(self, steps: Iterable[Events], stopped: Callable[[], bool]) -> None:
        """From the moment that a client connects, since what is written before that is discarded."""
        while not self._writer.getClientCount() and not stopped():
            time.sleep(0.005)
        for events in steps:
            if stopped():
                break
            store = self._store()
            deque(map(store.push_back, zip(*(column.tolist() for column in events))), 0)
            self._writer.writeEvents(store)
            self._drain_to(MOST_QUEUED, stopped)
        self._drain_to(0, stopped)
        time.sleep(0.2)  # the last packet has left the queue, but perhaps not the process

    def _drain_to(self, packets: int, stopped: Callable[[], bool]) -> None:
        while self._writer.getQueuedPacketCount() > packets and self._writer.getClientCount() and not stopped():
            time.sleep(0.002)
