"""DV's network stream. dv-processing's reader cannot be given a time limit, and drops packets: this one reads the
socket itself, and only as fast as it is asked to.

Ref: the packets are those of an AEDAT 4 file; see recordings/aedat/packets.py.
"""

import socket
import struct
import time
from collections.abc import Iterator
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np

from neurofri_hw.core.errors import DeviceError
from neurofri_hw.core.events import EventBatch, Gap, SourceInfo, join
from neurofri_hw.core.source import Source
from neurofri_hw.devices.heartbeat import Heartbeat
from neurofri_hw.devices.schemes import Setup
from neurofri_hw.recordings.aedat import packets as dv_packets
from neurofri_hw.recordings.aedat.packets import MAX_HEADER, MAX_PACKET, PACKET_HEAD, Damaged

CONNECT_S = 5.0
POLL_S = 0.02
INBOX_BYTES = 1 << 21
LONGEST_STALL_S = 8.0  # for one packet to come whole
_REMEDY = "check that DV's TCP output or `neurofri emulate` is serving events there"


class _Inbox:
    """The bytes that have come. Packets are parsed where the socket put them, and no byte is ever written over."""

    def __init__(self) -> None:
        self._memory = memoryview(b"")
        self._start = self._end = 0

    def __len__(self) -> int:
        return self._end - self._start

    @property
    def unread(self) -> memoryview:
        return self._memory[self._start : self._end]

    def take(self, count: int) -> memoryview:
        self._start += count
        return self._memory[self._start - count : self._start]

    def receive_from(self, connection: socket.socket) -> int:
        if self._end == len(self._memory):
            memory = np.empty(2 * len(self) + INBOX_BYTES, np.uint8).data
            memory[: len(self)] = self.unread
            self._memory, self._start, self._end = memory, 0, len(self)
        count = connection.recv_into(self._memory[self._end :])
        self._end += count
        return count


class NetworkSource(Source):
    def __init__(self, address: str) -> None:
        super().__init__()
        self._name, self._inbox = address, _Inbox()
        try:
            parts = urlsplit(address)
            if not parts.hostname or not parts.port:
                raise ValueError
            self._socket = socket.create_connection((parts.hostname, parts.port), CONNECT_S)
        except ValueError:
            raise DeviceError(f"{address}: not an address; write it as dv+tcp://HOST:PORT") from None
        except OSError as error:
            raise DeviceError(f"{address}: cannot connect ({error.strerror or 'timed out'}); {_REMEDY}") from None
        try:
            self._socket.settimeout(POLL_S)
            self._header = self._read_header()
            streams = [stream for stream in self._header.streams.values() if stream.kind == "EVTS"]
            if len(streams) != 1:
                raise Damaged("the stream does not hold one camera's events")
            self._stream = streams[0]
            self.info = SourceInfo(
                address, "DV network stream", self._stream.camera or None, *self._stream.size, live=True
            )
        except Damaged as damage:
            self._socket.close()
            raise DeviceError(f"{address}: {damage}; {_REMEDY}") from None

    def _receive(self) -> bool:
        """Whether the connection is still open."""
        try:
            return self._inbox.receive_from(self._socket) > 0
        except TimeoutError:
            return True
        except OSError:
            return False

    def _read_header(self) -> dv_packets.Header:
        deadline, inbox = time.monotonic() + CONNECT_S, self._inbox
        while len(inbox) < 4 or len(inbox) < 4 + (size := struct.unpack_from("<I", inbox.unread)[0]):
            if len(inbox) >= 4 and size > MAX_HEADER:
                raise Damaged("the server does not speak DV's protocol")
            if not self._receive() or time.monotonic() > deadline:
                raise Damaged(f"the server sent no header within {CONNECT_S:g} s")
        return dv_packets.parse_header(bytes(inbox.take(4 + size)[4:]))

    def _packets(self) -> Iterator[memoryview]:
        while len(self._inbox) >= PACKET_HEAD.size:
            number, size = PACKET_HEAD.unpack_from(self._inbox.unread)
            if not 0 < size <= MAX_PACKET:
                raise DeviceError(f"{self._name}: the stream is damaged; restart the server and run again")
            if len(self._inbox) < PACKET_HEAD.size + size:
                return
            body = self._inbox.take(PACKET_HEAD.size + size)[PACKET_HEAD.size :]
            if number == self._stream.number or len(self._header.streams) == 1:
                yield body

    def _read(self) -> Iterator[EventBatch]:
        heartbeat, connected, lost = Heartbeat(time.monotonic, self.warn), True, False
        latest: int | None = None
        whole_at = time.monotonic()
        while connected:
            whole_at = whole_at if self._inbox else time.monotonic()
            connected, batches, waited = self._receive(), [], time.monotonic() - whole_at
            for body in self._packets():
                whole_at, waited = time.monotonic(), 0.0
                try:
                    batch = dv_packets.parse_events(dv_packets.decompress(body, self._header.compression))
                except Damaged:
                    self.warn("damaged packets were left out; their windows are gaps", 1)
                    lost = True
                    continue
                if len(batch) and lost and latest is not None:
                    batch = replace(batch, gaps=(Gap(latest, int(batch.t[0]), "a packet was damaged"),))
                latest, lost = (int(batch.t[-1]), False) if len(batch) else (latest, lost)
                batches.append(batch)
            if connected and waited > LONGEST_STALL_S:
                raise DeviceError(f"{self._name}: the server stalled inside a packet; restart it and run again")
            # Half a packet is not silence.
            yield heartbeat.mark(join(batches)) if batches or not self._inbox else EventBatch.of()
        self.warn("the server went away in the middle of a packet" if self._inbox else "the server ended the stream")

    def close(self) -> None:
        self._socket.close()


def open_device(uri: str, place: str, setup: Setup) -> NetworkSource:
    return NetworkSource(uri)
