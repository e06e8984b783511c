"""Conversations with the board, played to the image in simavr or to the twin.

`python -m tests.firmware_sim.sessions` captures the image's answers to the short ones again, after a firmware change.
"""

import struct
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_sim import IMAGE
from firmware_sim.board import Board
from neurofri_hw.devices.board.link import CONFIGURE, IDENTIFY, START, STOP, TABLE, framed
from tests.draws import random_signal

HERE = Path(__file__).parent
CAPTURED = HERE / "captured.npz"


class Run(NamedTuple):
    """One configured run of exactly these codes. `steps` above 0 plays a stimulus too."""

    thresholds: tuple
    slot_us: int
    codes: np.ndarray
    clock_us: int = 0
    steps: int = 0
    hold: int = 1

    def commands(self):
        layout = len(self.thresholds), self.slot_us, *(*self.thresholds, 0, 0, 0)[:4], 2 * bool(self.steps)
        yield command(CONFIGURE, 7, struct.pack("<BB4HBHH", *layout, self.steps, self.hold))
        yield command(START, 9, struct.pack("<II", self.clock_us, len(self.codes)))


def command(kind, tag, arguments=b""):
    return framed(bytes([kind, tag]) + arguments)


def build_harness(folder):
    harness = Path(folder, "harness")
    subprocess.run(["cc", "-O2", HERE / "harness.c", "-o", harness, "-lsimavr", "-lelf", "-lm"], check=True)
    return harness


def by_image(harness, session):
    """The bytes that the image sends, and the lowest address that its stack reached."""

    def write(data, wait_us=4000):
        return b"W" + struct.pack("<I", len(data)) + data + b"R" + struct.pack("<I", wait_us)

    orders = write(b"")
    for item in session:
        if isinstance(item, bytes):
            orders += write(item)
            continue
        configure, start = item.commands()
        scan = struct.pack("<cBBI", b"S", len(item.thresholds), item.slot_us, len(item.codes))
        orders += write(configure) + write(start, 0) + scan + item.codes.astype("<u2").tobytes() + write(b"", 40_000)
    run = subprocess.run([harness, IMAGE, "script"], input=orders, capture_output=True, check=True, timeout=600)
    return run.stdout, int(run.stderr.split()[-1])


def by_twin(session):
    board = Board()
    sent = board.boot()
    for item in session:
        if isinstance(item, bytes):
            sent += board.receive(item)
        else:
            sent += board.receive(b"".join(item.commands()))
            sent += b"".join(board.sample(part) for part in np.array_split(item.codes, 7))
    return sent


def codes_of(kind, inputs, count, random):
    """Interleaved as the board scans them."""
    scans, rows = count // inputs + 1, []
    for _ in range(inputs):
        if kind == "fri":
            wave = random_signal(random).filtered(8)(np.arange(scans) / 1000)
            row = 112 + 800 * (wave - wave.min()) / np.ptp(wave) + random.normal(0, 0.5, scans)
        elif kind == "noise":
            row = random.normal(random.uniform(100, 900), 7, scans)
        elif kind == "steps":
            row = np.repeat(random.integers(0, 1024, scans // 150 + 1), 150)[:scans]
        else:
            row = 512 + 800 * np.sin(np.arange(scans) / random.uniform(70, 120))
        rows.append(np.clip(row, 0, 1023).astype(int))
    return np.column_stack(rows).ravel()[:count]


def signal_session(kind, inputs, count):
    """The clock wraps in the middle of it."""
    random = np.random.default_rng([inputs, len(kind)])
    slot_us, thresholds = {1: 100, 2: 100, 3: 80, 4: 62}[inputs], tuple(random.integers(12, 30, inputs).tolist())
    clock_us = (1 << 32) - count * slot_us // 2
    return [Run(thresholds, slot_us, codes_of(kind, inputs, count, random), clock_us, 100 * (inputs % 2), 3)]


def command_session():
    """Sound commands, refused ones, and rubbish."""
    random = np.random.default_rng(1)
    session = [command(IDENTIFY, 0xC0), command(START, 1, bytes(8)), command(STOP, 0xDB), command(0x33, 2)]
    session += [command(TABLE, 3, struct.pack("<H", offset) + bytes(56)) for offset in (0, 968, 969, 65535)]
    session += [command(TABLE, 4), command(TABLE, 5, bytes(59)), b"\xc0\xdb\x01\xc0", framed(b"\x01")]
    for _ in range(150):
        layout = random.integers(0, 6), random.choice([49, 50, 255]), *random.choice([0, 1, 16, 16, 1023, 1024], 4)
        stimulus = random.integers(0, 4), random.choice([1, 2, 512, 513, 1024, 1025]), random.integers(0, 3)
        session += [
            command(CONFIGURE, 6, struct.pack("<BB4HBHH", *layout, *stimulus)),
            random.bytes(random.integers(90)),
        ]
    jump = np.repeat([0, 1023, 0], [300, 900, 900])  # more events in one sample than a frame holds
    return [*session, b"\xc0", Run((7,), 255, jump), Run((1023, 9), 50, jump, steps=2), command(IDENTIFY, 8)]


KINDS = ("fri", "noise", "steps", "rails")


def short_sessions():
    return {"commands": command_session()} | {
        f"{kind}-{inputs}": signal_session(kind, inputs, 2000) for kind in KINDS for inputs in (1, 4)
    }


def packed(session):
    """The inputs are stored too, so that the capture does not depend on NumPy's random numbers."""
    return repr([item if isinstance(item, bytes) else (*item[:2], item.codes.tolist(), *item[3:]) for item in session])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        built, arrays = build_harness(scratch), {}
        for name, session in short_sessions().items():
            arrays[f"{name}.in"] = np.frombuffer(packed(session).encode(), np.uint8)
            arrays[f"{name}.out"] = np.frombuffer(by_image(built, session)[0], np.uint8)
    np.savez_compressed(CAPTURED, **arrays)
