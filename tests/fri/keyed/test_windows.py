"""Which bits and edges a window owns. The link is played: a bit is 0.1 s, and a window 2 s."""

from types import SimpleNamespace

import numpy as np
import pytest

from neurofri_hw.fri.keyed import estimator
from neurofri_hw.fri.keyed.estimator import MARGIN_BITS, BitEstimator
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.signals import Spline

NUMBERS = np.arange(-5, 25)


class Played:
    """Bit n of each window starts at n / 10 + `phase`, is lit if n is odd, and begins with an edge."""

    def __init__(self, monkeypatch):
        monkeypatch.setattr(estimator, "sizes_of", lambda layout, lit, window, edges: np.ones((2, 1, len(edges))))
        layout = Layout.of(np.array([0, 1]), np.ones((1, 2)), np.zeros((2, 1)))
        self.estimator = BitEstimator(Problem(Spline(0), 2.0, None, None, bit_rate=1e6), layout)
        self.estimator._link, self.estimator._receiver, self.reader, self.timer = self, self, self, self
        self.clock, self.jitter = SimpleNamespace(period=0.1, period_std=1e-6), SimpleNamespace(mean=0.03)
        self.lit_at_first, self.lit_pixels, self.restarts = "lit at first", None, 0

    def fit(self, start, phase=0.01, doubtful=(), misfit=()):
        self.starts, self.sure, self.misfit = (
            NUMBERS / 10 + phase,
            ~np.isin(NUMBERS, doubtful),
            np.isin(NUMBERS, misfit),
        )
        return self.estimator.fit(Arrivals(np.empty(0), np.empty(0, bool), np.empty(0, int), (-9, 9), start, 2.0))

    def read(self, window, clock, before):
        self.span, self.before = window.span, before
        bits = {"starts": self.starts - 0.03, "values": NUMBERS % 2, "sure": self.sure, "misfit": self.misfit}
        self.reading = SimpleNamespace(window=window, bit=0.1, turns=self.starts, sure_turns=self.sure, **bits)
        return self.reading

    def edges(self, turns):
        return turns

    def timed(self, reading, edges):
        return edges, np.abs(edges) / 100

    def restart(self):
        self.restarts += 1

    def bytes_of(self, bits):
        return [len(bits)]


@pytest.fixture
def played(monkeypatch):
    return Played(monkeypatch)


@pytest.mark.parametrize(("phase", "first", "count"), [(0.01, 0.01, 20), (0.045, 0.045, 20), (0.055, -0.045, 21)])
def test_a_first_window_owns_the_bits_that_lie_mostly_after_its_start(played, phase, first, count):
    found = played.fit(4.0, phase)
    assert found.message == (("1" + "01" * 10)[-count:], pytest.approx(first), 0.1, 1e-6, [count]) and not found.reason
    assert played.span == pytest.approx((-MARGIN_BITS / 10, 2 + MARGIN_BITS / 10)) and played.before == "lit at first"
    near = [start for start in played.starts if -0.125 < start < 2.125]  # a quarter of the margin, for its neighbours
    assert found.delays.tolist() == near and found.delay_std == pytest.approx(np.abs(near) / 100)


@pytest.mark.parametrize(
    ("earlier", "later", "first"), [(-0.01, 0.03, 0.13), (0.01, -0.03, -0.03), (0.04, -0.02, 0.08)]
)
def test_a_bit_on_a_border_is_reported_once(played, earlier, later, first):
    played.fit(4.0, earlier)
    assert played.fit(6.0, later).message.first_bit == pytest.approx(first)


@pytest.mark.parametrize(("late", "adjoins"), [(0.012, True), (-0.012, True), (0.013, False), (-0.013, False)])
def test_only_an_adjoining_window_goes_on_from_the_last_reading_and_frame(played, late, adjoins):
    played.fit(4.0)
    reading = played.reading
    played.fit(6.0 + late)
    assert (played.before, played.restarts) == ((reading, 1) if adjoins else (None, 2))


def test_doubtful_bits_are_marked_and_a_window_of_mostly_misfits_is_refused(played):
    found = played.fit(0.0, doubtful=[2, 3, 19], misfit=range(-5, 10))
    assert found.message.bits == "01??" + "01" * 7 + "0?" and found.reason.startswith("3 of the bits")
    np.testing.assert_allclose(found.unexplained, [(0.21, 0.41), (1.91, 2)])
    assert not np.isin(found.delays, played.starts[~played.sure]).any()
    assert played.fit(2.0, misfit=range(11)).status == "misfit"
