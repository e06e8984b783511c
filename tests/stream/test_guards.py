from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw import load_rig
from neurofri_hw.core.events import Gap
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.inference.rate import Rate
from neurofri_hw.fri.periodic.search import Periodicity
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.signals import Spline
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stream.continuity import RepeatCheck
from neurofri_hw.stream.tracking import Tracker
from neurofri_hw.stream.windows import Decoded, windows_of
from tests.draws import rig_for
from tests.needs import ROOT
from tests.streams import STIMULUS, decoded, read


def test_counted_levels_are_not_trusted_after_a_loss():
    rig = rig_for("ideal", sensor={"initial": 0.0}, stimulus=STIMULUS | {"swing": 30}, window={"start": 0})
    events, info, _ = read("emu:", rig, duration=0.4)
    lost = int(events.t.searchsorted(0.15 * info.ticks_per_second))
    gap = Gap(int(events.t[lost - 1]), int(events.t[lost + 1]), "lost")
    spoilt = replace(events.select(np.arange(len(events)) != lost), gaps=(gap,), level=None)
    before, _, after, _ = windows_of([spoilt], decoder_for(rig, replace(info, settings={})))
    assert np.isfinite(before.observation.initial).all() and np.isnan(after.observation.initial).all()


def test_a_trigger_inside_the_kernels_length_spoils_the_window():
    rig = load_rig(next(path for path in (ROOT / "rigs").glob("*.toml") if "echo-trace.csv" in path.read_text()))
    events, info, _ = read("emu:", rig, duration=1.1)
    triggers = tuple(sorted((*events.triggers, events.triggers[1] + 60_000)))
    results = decoded([replace(events, triggers=triggers)], rig, info)
    assert "nearer than the kernel" in results[1].reason and results[3].ok


@pytest.mark.parametrize("learns", [False, True])
def test_the_doubt_in_a_tracked_period_is_in_the_error_bars(learns):
    tracker = Tracker(Periodicity(Rate(10.0, 0.001), 1.0, np.ones(2), 1, 0, True), 4, learns)
    found = tracker.follow(Estimate("ok", "", np.array([0.05]), np.array([1e-9])), 0, 0.1)
    assert 1e-5 < found.delay_std[0] < 1e-3


@pytest.mark.parametrize(("amplitudes", "status"), [([1.0, -1.0], "ok"), ([-1.0, 1.0], "misfit")])
def test_a_neighbour_must_have_edges_of_the_same_signs(amplitudes, status):
    def window(number, amplitudes):
        estimate = Estimate("ok", "", np.array([0.02, 0.07]), np.full(2, 1e-5), np.array([amplitudes]))
        return Decoded(number, number * 100, 1000, Problem(Spline(0), 0.1, 2, None), estimate, 50, False)

    check = RepeatCheck()
    windows = [*check.push(window(0, [1.0, -1.0])), *check.push(window(1, amplitudes)), *check.finish()]
    assert [one.estimate.status for one in windows] == [status] * 2
