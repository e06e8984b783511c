"""Keyed lights on a bit clock, and what the decoder reads in them. The tests take a few; the benchmark many."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.rig.load import amended
from tests.lights import KEYED, Scene, spread, through_pixels

SAMPLES = 64  # of the light, in a bit


def clocked(**signal):
    return amended(KEYED, signal={"bit_rate": "auto"} | signal)


def serial(text, frame="8N1", msb_first=False, pause=22):
    """The line is idle before and after."""
    frames = "".join(map(Frame.named(frame, msb_first).bits_of, text))
    return np.array(list("1" * pause + frames + "1" * pause), int)


def random_bits(count, random):
    return np.concatenate(([0, 0], random.integers(0, 2, count - 3), [0]))


class Sent(NamedTuple):
    scene: Scene
    bits: np.ndarray
    starts: np.ndarray

    def with_events(self, events):
        return self._replace(scene=self.scene._replace(events=events))

    def read(self, **signal):
        """Each bit that was sent, as it was read. One that no `ok` window holds is `?`."""
        results = [r for r in self.scene._replace(rig=amended(self.scene.rig, signal=signal)).results if r.bits]
        read = np.full(len(self.bits), "?")
        if not results:
            return read
        times = np.concatenate([r.start_s + r.first_bit_s + r.bit_s * np.arange(len(r.bits)) for r in results])
        values, bit = np.array(list("".join(r.bits for r in results))), np.median(np.diff(self.starts))

        def places(latency):
            return np.maximum(self.starts.searchsorted(times - latency + bit / 2) - 1, 0)

        latency = max(bit * np.arange(-4, 12) / 4, key=lambda one: (self.bits[places(one)].astype(str) == values).sum())
        read[places(latency)] = values
        return read

    def counts(self, **signal):
        """Of bits that were read wrong, and not read."""
        read = self.read(**signal)
        return int(((read != self.bits.astype(str)) & (read != "?")).sum()), int((read == "?").sum())


def sent(bits, rate, random, pixels=64, lengths=1.0, swing=2.0, pooled=False, **pixel):
    """Through the emulated pixels. `lengths` is each bit's, in those of the rate, and `swing` may be each bit's too."""
    ends = np.cumsum(np.broadcast_to(lengths, len(bits))) / rate
    starts, samples = np.append(0, ends[:-1]), SAMPLES * len(bits)
    light = (swing * bits)[ends.searchsorted((np.arange(samples) + 0.5) * ends[-1] / samples)]
    pixel = {"cutoff": rate, "refractory": 0.05 / rate, "shot_rate": 2} | pixel
    events = through_pixels(light, ends[-1], ends[-1], pixels, random, **pixel)
    events = replace(events, x=events.x * (not pooled)).select(events.t < 1e6 * ends[-1])
    turns = 1 + np.flatnonzero(np.diff(bits))
    scene = Scene(clocked(), events, starts[turns], 2 * bits[turns] - 1, label=f"{rate:.0f} bit/s, {pixels}, {pixel}")
    return Sent(scene, bits, starts)


def message(random, bandwidth=1.0, row_time=0.0, count=1500):
    """`bandwidth` is the pixels' cutoff, over the bit rate."""
    rate, pixels, swing = spread(random, 1000, 4000), int(spread(random, 30, 600)), spread(random, 1.5, 4)
    pixel = {"cutoff": bandwidth * rate, "row_time": row_time, "mismatch": 0.15}
    return sent(random_bits(count, random), rate, random, pixels, swing=swing, pooled=random.random() < 0.25, **pixel)
