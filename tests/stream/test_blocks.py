"""Windows by the block give what they give one by one, wherever the blocks and the batches end."""

import subprocess
import sys
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from neurofri_hw import to_arrays
from neurofri_hw.cli import one_source
from neurofri_hw.cli.one_source import Outcome, decode_to
from neurofri_hw.core.events import Gap, SourceInfo
from neurofri_hw.fri.edges import variance
from neurofri_hw.fri.edges.estimator import EdgeEstimator
from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.inference.following import FIRST, MISSED, Follower
from neurofri_hw.report import summary
from neurofri_hw.report.formats import FORMATS
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stream import blocks
from neurofri_hw.stream.trace import trace_of
from neurofri_hw.stream.windows import Grid, windows_of
from tests.lights import STEPS, from_columns, rig_of
from tests.needs import ROOT
from tests.streams import cut_at, decoded

PERIOD, CYCLES, PIXELS = 1e-3, 900, 48
INFO = SourceInfo("", "", None, PIXELS, 1)


@cache
def troubled_lamp():
    """Its rate swings and its phase jumps. Now and then edges are missing or added, or something passes."""
    random, cycles = np.random.default_rng(0), np.arange(CYCLES)
    starts = PERIOD * (cycles + 0.3 * (cycles > 500) + 3e-6 * np.maximum(cycles - 650, 0) ** 2)
    bursts = [(start + PERIOD * phase, on, 15e-6, 1) for start in starts for phase, on in ((0.2, 1), (0.6, 0))]
    for cycle in range(110, 230, 6):  # a clock would be given up, if the windows between these did not count for it
        bursts[2 * cycle] = (starts[cycle], 1, 15e-6, 0)
    bursts += [(starts[250] + phase * PERIOD, on, 15e-6, 1) for phase, on in ((0.78, 1), (0.94, 0))]
    bursts[2 * 340] = (starts[340] + 0.23 * PERIOD, 1, 0.1e-6, 8)
    bursts[2 * 400] = (starts[400] + 0.3 * PERIOD, 1, 15e-6, 1)
    bursts += [(starts[300] + 0.85 * PERIOD, on, 15e-6, 1) for on in (0, 1)]
    parts = [(at + random.gamma(3, spread, size * PIXELS), on) for at, on, spread, size in bursts]
    parts.append((starts[350] + PERIOD * np.linspace(0.42, 1.12, PIXELS // 2), 1))
    parts.append((random.uniform(0, starts[-1], 200), 0))
    times, on = np.concatenate([times for times, _ in parts]), np.concatenate([[on] * len(t) for t, on in parts])
    events = from_columns(np.append(times, 0), np.arange(len(times) + 1) % PIXELS, np.append(on, 1) > 0)
    return replace(events, gaps=(Gap(450_100, 452_000, "lost"),))


def windows(period, places=()):
    rig = rig_of(STEPS | {"count": 2, "period": period})
    return list(windows_of(cut_at(troubled_lamp(), places), decoder_for(rig, INFO, "auto")))


def in_blocks(run):
    return [type(window).__name__ == "_InBlock" for window in run]


@pytest.mark.parametrize("period", ["auto", PERIOD])
def test_no_result_depends_on_where_blocks_and_batches_end(monkeypatch, period):
    whole = windows(period)
    assert sum(window.more_at_once for window in whole) > CYCLES / 2 and not whole[-1].more_at_once
    places = np.random.default_rng(1).integers(len(troubled_lamp()), size=150)
    expected = [window.result for window in whole]
    assert [window.result for window in windows(period, places)] == expected
    monkeypatch.setattr(blocks, "MOST_WINDOWS", 1)
    assert [window.result for window in windows(period)] == expected


@pytest.mark.parametrize("form", ["jsonl", "csv"])
def test_a_block_is_written_and_summarised_as_its_windows_would_be(monkeypatch, tmp_path, form):
    rig, outcomes, sizes = rig_of(STEPS | {"count": 2, "period": "auto"}), (Outcome(), Outcome()), []
    write = one_source._write_block
    monkeypatch.setattr(
        one_source, "_write_block", lambda block, *rest: (sizes.append(len(block)), write(block, *rest))
    )
    for name, outcome, keep in zip("ab", outcomes, (False, True)):  # what is kept for a plot goes one by one
        decode_to(iter([troubled_lamp()]), INFO, rig, None, FORMATS[form], tmp_path / name, print, outcome, keep)
    assert sum(sizes) > CYCLES / 2 and (tmp_path / "a").read_text() == (tmp_path / "b").read_text()
    assert outcomes[0].statuses == outcomes[1].statuses and outcomes[0].summary.lights == outcomes[1].summary.lights

    monkeypatch.setattr(summary, "USUAL_COUNT", 2)  # so that the light is not steady, and its intervals are given
    (together,), (alone,) = (outcome.summary.lights for outcome in outcomes)
    assert together["intervals"] == pytest.approx(alone["intervals"], rel=1e-9) and alone["intervals"]


@pytest.mark.parametrize("period", ["auto", PERIOD])
def test_blocks_give_what_windows_give_one_by_one(monkeypatch, period):
    together = windows(period)
    monkeypatch.setattr(EdgeEstimator, "fits_blocks", False)
    alone = windows(period)
    assert sum(in_blocks(together)) > 0.85 * CYCLES and not any(in_blocks(alone))
    reasons = " ".join(Counter(window.result.reason for window in alone))
    for trouble in ("no edge here", "4 edges stand out", "both polarities", "another shape", "lost", "neighbouring"):
        assert trouble in reasons
    assert not in_blocks(together)[350], "what is left over there needs a closer look"
    ours, theirs = (to_arrays(window.result for window in one) for one in (together, alone))
    for name, values in ours.items():
        if values.dtype == float:
            np.testing.assert_allclose(values, theirs[name], rtol=1e-9, atol=1e-15, err_msg=name)
        else:
            np.testing.assert_array_equal(values, theirs[name], name)
    assert in_blocks(together)[100] and together[100].result.counted
    for name in ("times", "fit"):
        np.testing.assert_allclose(*(getattr(trace_of(one[100]), name) for one in (together, alone)), rtol=1e-6)


def test_a_block_ends_at_a_loose_edge(monkeypatch):
    budget = variance._budget
    monkeypatch.setattr(variance, "_budget", lambda *known: (1e6 if len(known[2]) > 50 else 1, *budget(*known)[1:]))
    statuses = [window.result.status for window in windows(PERIOD)[:140]]
    assert statuses[40] == "ok" and "ill_conditioned" in statuses


def test_results_of_one_block_share_no_list():
    first, second = (window.result for window in windows(PERIOD)[100:102])
    lists = [name for name, value in first.as_dict().items() if isinstance(value, list)]
    assert len(lists) == 6 and all(getattr(first, name) is not getattr(second, name) for name in lists)


@pytest.mark.parametrize("length", [Fraction(5, 2), Fraction(1000, 3), Fraction(1e-4 / 3) * 10**6, Fraction(0.1) ** 2])
def test_the_spans_of_a_block_are_those_of_its_windows(length):
    grid, until = Grid(Fraction(1 << 51) + Fraction(1, 2)), (1 << 51) + int(40.5 * length) + 1
    origins, firsts = grid.spans(length, until, 100)
    assert len(grid.spans(length, until, 7)[0]) == 7
    for origin, first, end in zip(origins, firsts, firsts[1:]):
        assert grid.span(length) == (origin, first, end) and end <= until
        grid.advance(length, length)
    assert len(origins) >= 40 and grid.span(length).end > until and not len(grid.spans(length, until, 100)[0])


def test_a_follower_takes_many_windows_as_it_takes_each():
    random, cycles = np.random.default_rng(0), np.arange(60.0)
    times = (
        (cycles + 0.4 * (cycles >= 30) + 0.3 * (cycles == 10))[:, None] + [0.1, 0.3] + random.normal(0, 1e-3, (60, 2))
    )
    each, together = Follower(Clock(1.0, 1e-3)), Follower(Clock(1.0, 1e-3))
    saved = together.saved()
    together.follow_all(times + 0.5, np.ones((60, 2)))
    together.restore(saved)
    ticks, lags = together.follow_all(times, np.full((60, 2), 1e-6))
    assert np.flatnonzero(ticks["outcome"] == MISSED).tolist() == [10, 30, 31]
    assert np.flatnonzero(ticks["outcome"] == FIRST).tolist() == [0, 32]
    for tick, lag, row in zip(ticks, lags, times):
        alone = each.follow(row, [1e-6] * 2)
        assert (tick["period"], tick["period_std"]) == (each.clock.period, each.clock.period_std)
        assert alone is None or (alone.number, alone.time, alone.lags) == (tick["number"], tick["time"], lag.tolist())


def test_an_edge_that_its_own_error_puts_on_either_side_of_a_border_is_counted_once():
    """At 20 kHz a microsecond is a fiftieth of the period."""
    random, starts = np.random.default_rng(0), 50e-6 * np.arange(600)
    times = (starts[:, None, None] + [[2e-6], [27e-6]] + random.normal(0, 3e-6, (600, 2, 16))).ravel() + 1e-3
    events = from_columns(times, np.arange(len(times)) % 16, np.arange(len(times)) // 16 % 2 == 0)
    signal = STEPS | {"count": 2, "period": 50e-6}
    edge = decoded([events], rig_of(signal, window={"start": 1e-3 + 25e-6}), INFO)[100].delays_s[0]
    results = decoded([events], rig_of(signal, window={"start": 1e-3 + 25e-6 + edge}), INFO)
    assert sum("edges stand out" in result.reason for result in results) <= 3 and len(results) > 590


LOADED_LATE = """
import gc, sys, numba
from neurofri_hw import load_rig, open_source, summarise, decode
from neurofri_hw.rig.to_plan import warm_up

def loaded():
    functions = (one for one in gc.get_objects() if isinstance(one, numba.core.dispatcher.Dispatcher))
    return {(one.__name__, str(types)) for one in functions if "neurofri" in one.__module__ for types in one.signatures}

rig = load_rig(sys.argv[1])
with open_source("emu:", rig) as source:
    warm_up(rig)
    before = loaded()
    str(summarise(decode(source, rig)))
print(sorted(loaded() - before))
"""


@pytest.mark.slow
@pytest.mark.parametrize("rig", ["pwm-lamp", "fan"])
def test_a_live_run_does_not_stop_to_compile_after_its_warm_up(rig):
    assert subprocess.check_output([sys.executable, "-c", LOADED_LATE, ROOT / "rigs" / f"{rig}.toml"]) == b"[]\n"
