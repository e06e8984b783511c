"""What every estimator promises, through the emulators and the streaming decoder. A new one adds a row to `CASES`."""

from dataclasses import replace
from functools import cache
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np
import pytest

from neurofri_hw.bench.truth import Truth
from neurofri_hw.core.events import Gap, SourceInfo
from neurofri_hw.fri.inference.tests import WILD_SIGMAS
from neurofri_hw.fri.solvers import ESTIMATORS
from neurofri_hw.rig.load import amended
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stimulus.signal import stimulus_of
from neurofri_hw.stream.windows import windows_of
from tests.draws import rig_for
from tests.streams import NONE, STEPS, cut_at, decoded, read

LEAST_COVERAGE = 0.88  # of the 95 % intervals: 2.5 standard deviations below that, for 60 delays
LEAST_RMS_Z, MOST_RMS_Z = 0.6, 1.3  # an honest error bar gives 1
INFO = SourceInfo("any", "test", None, 32, 16, has_triggers=True)
EXACT = 1e-12  # of a period: an exact sensor's error bar is one of rounding, so it is only asked to be this small


class Mistake(NamedTuple):
    """What is done to a sound recording, or to the rig that decodes it."""

    rig: dict | None = None
    keep: float | None = None  # only the events of so many periods
    levels: bool = True  # the source still tells the absolute levels
    scrambled_from: int = 0  # the window from which on the polarities are drawn at random, if any
    ends: bool = False  # the source ends with them, and does not merely fall silent


class Case(NamedTuple):
    rig: Rig
    refusals: dict  # for each status that it can give, how to bring that about
    draws: int  # random signals, for 60 delays or more
    windows: int  # of each
    method: str = "auto"


def told(**signal):
    return Mistake({"signal": signal})


def unfiltered(kind, signal, stimulus, **sections):
    return rig_for(kind, signal=signal, kernel=NONE, stimulus=stimulus, **sections)


CUT_SHORT, DARK = Mistake(keep=0.3, ends=True), Mistake(keep=0)
NO_LEVELS = Mistake({"signal": {"count": 8}}, levels=False)
SERIES = {"insufficient": DARK, "misfit": told(count=3), "ill_conditioned": told(count=6), "ambiguous": told(count=8)}
IN_TIME = {"insufficient": DARK, "misfit": told(count=2), "ill_conditioned": told(count=4)}
LEVEL_STEPS = {"insufficient": DARK, "misfit": told(count=3)}
# No emulated light is known to leave an edge loose or rivalled, since the count of edges goes wrong first.
EDGES = {"insufficient": CUT_SHORT, "misfit": told(count=3)}
PATTERN = {
    "insufficient": CUT_SHORT,
    "misfit": told(period=0.0137),
    "ill_conditioned": told(period=0.0037),
    "ambiguous": told(period=0.02),
}

RAMPS = {"model": "spline", "degree": 1, "count": 3}
PULSES = {"model": "pulse", "count": 3, "pulse": {"shape": "gaussian", "width": "3 ms"}}
LAMP = STEPS | {"count": 2, "period": "10 ms"}
KEYED = STEPS | {"repeats": False, "count": "auto", "period": "10 ms"}
LEARNED = {"model": "learned", "count": None, "period": "10 ms"}
APART, MESSAGE = {"spacing": "20 ms"}, {"bit_rate": 1000, "swing": 1.0}
STEEP = {"delays": [0.01, 0.035, 0.06], "amplitudes": [3, -1, -2]}  # a random ramp may be too flat to hold events

CASES = {
    "series, ideal": Case(rig_for("ideal"), SERIES | {"ambiguous": NO_LEVELS}, 3, 4),
    "series, board": Case(rig_for("board", window={"start": "trigger"}), SERIES, 8, 3),
    "series, camera": Case(rig_for("dvs"), SERIES | {"misfit": Mistake({"kernel": {"harmonics": 5}})}, 8, 2),
    "series, tracked": Case(rig_for("dvs", signal={"period": "auto"}, stimulus={"period": 0.05}), {}, 2, 12),
    "paper": Case(rig_for("board"), SERIES, 8, 3, "paper"),
    "steps, ideal": Case(unfiltered("ideal", STEPS, APART | {"swing": 30}), LEVEL_STEPS, 5, 4),
    "steps, board": Case(unfiltered("board", STEPS, APART), LEVEL_STEPS, 20, 3),
    "steps, filtered board": Case(unfiltered("board", STEPS, APART, sensor={"cutoff": 339}), {}, 20, 3),
    "ramps, board": Case(unfiltered("board", RAMPS, STEEP), IN_TIME, 7, 2),
    "ramps, camera": Case(unfiltered("dvs", RAMPS, APART | {"swing": 3}), {}, 10, 1),
    "pulses, board": Case(unfiltered("board", PULSES, APART), IN_TIME, 8, 3),
    "pulses, camera": Case(unfiltered("dvs", PULSES, APART | {"swing": 3}), {}, 8, 3),
    "edges": Case(unfiltered("dvs", LAMP, {"spacing": "3 ms"}), EDGES, 4, 40),
    "edges, of many sizes": Case(unfiltered("dvs", STEPS | {"count": 8}, {"spacing": "8 ms"}), {}, 10, 7),
    "keyed": Case(unfiltered("dvs", KEYED, MESSAGE), {"misfit": Mistake(scrambled_from=34)}, 2, 40),
    "keyed, in frames": Case(unfiltered("dvs", KEYED, MESSAGE, emulator={"frame": 3.7e-5}), {}, 2, 40),
    "keyed, with no clock": Case(unfiltered("dvs", KEYED | {"period": "100 ms"}, APART), {}, 4, 7),
    "bits": Case(unfiltered("dvs", KEYED | {"bit_rate": 1000}, MESSAGE), {"misfit": told(bit_rate=770)}, 2, 40),
    "pattern": Case(unfiltered("dvs", LEARNED, {}), PATTERN, 3, 50),
    "pattern, tracked": Case(unfiltered("dvs", LEARNED | {"period": "auto"}, {"period": 0.004}), {}, 2, 80),
}
SLOW = {"ramps, camera", "pulses, camera", "keyed, with no clock"}
# These error bars allow for something that real sensors do and the emulators do not, so here they are wide, and
# docs/limits.md says so. Each is kept near the RMS z-score and the share of `ok` windows that it has.
CONSERVATIVE = {
    "steps, filtered board": (0.39, 1.0),  # where in the first threshold a step began
    "ramps, camera": (0.33, 0.7),  # the pixels share their errors of response
    "pulses, board": (0.27, 1.0),  # a pulse differs from its template
    "pulses, camera": (0.08, 0.81),  # the pixels have unequal lags
    "keyed, in frames": (0.36, 1.0),  # a bit clock may lock to the frames
    "keyed, with no clock": (0.14, 1.0),  # a larger step has less latency
}
NAMES = [pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else []) for name in CASES]


def period_of(rig):
    return float(rig.stimulus.period or rig.signal.period)


def drawn(name, draw, windows):
    rig = amended(CASES[name].rig, stimulus={"seed": draw}, emulator={"seed": draw})
    return rig, *read("emu:", rig, duration=(windows + 1.3) * period_of(rig))[:2]


def test_every_estimator_has_a_case():
    decoders = (decoder_for(case.rig, INFO, case.method) for case in CASES.values())
    tested = {type(decoder.estimator) for decoder in decoders}
    assert tested > {resolve_name(f"neurofri_hw.fri.{row}") for row in ESTIMATORS}  # the paper's has no row


def errors_and_stds(name, draw):
    """Of one random signal's delays; and whether each whole window is ok."""
    case = CASES[name]
    rig, events, info = drawn(name, draw, case.windows)
    windows = [window for window in windows_of([events], decoder_for(rig, info, case.method)) if not window.partial]
    truth = Truth(rig, stimulus_of(rig), list(events.triggers), info.ticks_per_second, [w.result for w in windows])
    rows = [np.empty((3, 0))]
    for window in (window for window in windows if window.result.ok):
        result, paired = window.result, truth.compare(window.result, window.start)
        assert len(paired.true_delays) == len(result.delays_s)
        rising = result.counted & (np.array(result.amplitudes[0])[paired.order] > 0)
        rows.append([paired.delay_errors + paired.latency, np.array(result.delay_std_s)[paired.order], rising])
    errors, stds, rising = np.hstack(rows)
    # The error bars leave out a camera's latency, of which edges have one for each sign.
    for sign in np.unique(rising) if rig.sensor.kind.camera else ():
        errors[rising == sign] -= np.average(errors[rising == sign], weights=stds[rising == sign] ** -2)
    return errors, stds, [window.result.ok for window in windows if window.result.status != "gap"]


@cache
def measured(name):
    return [np.concatenate(column) for column in zip(*(errors_and_stds(name, n) for n in range(CASES[name].draws)))]


@pytest.mark.parametrize("name", NAMES)
def test_intervals_hold(name):
    errors, stds, _ = measured(name)
    scores = np.abs(errors / stds)
    assert scores.max() < WILD_SIGMAS and np.mean(scores < 1.96) >= LEAST_COVERAGE
    assert np.sqrt(np.mean(scores**2)) < MOST_RMS_Z


@pytest.mark.parametrize("name", NAMES)
def test_intervals_are_not_wide_and_sound_windows_are_not_refused(name):
    (errors, stds, ok), rig = measured(name), CASES[name].rig
    rms_z, ok_share = CONSERVATIVE.get(name, (None, 1.0))
    assert len(errors) >= 60 * ok_share and ok.mean() >= 0.9 * ok_share
    if rig.sensor.kind.exact:
        assert stds.max() < EXACT * period_of(rig)
    elif rms_z:
        assert np.sqrt(np.mean((errors / stds) ** 2)) == pytest.approx(rms_z, rel=0.25)
    else:
        assert np.sqrt(np.mean((errors / stds) ** 2)) > LEAST_RMS_Z


@pytest.mark.parametrize(("name", "status"), [(name, status) for name in CASES for status in CASES[name].refusals])
def test_each_refusal_is_reached_with_a_reason_and_no_numbers(name, status):
    case, mistake = CASES[name], CASES[name].refusals[status]
    rig, events, info = drawn(name, 0, case.windows)
    period = period_of(rig) * info.ticks_per_second
    if mistake.keep is not None:
        kept = events.select(events.t <= events.t[0] + mistake.keep * period)
        events = replace(kept, until=None) if mistake.ends else kept
    if mistake.scrambled_from:
        late = events.t > events.t[0] + mistake.scrambled_from * period
        events = replace(events, on=events.on ^ (late & (np.random.default_rng(0).random(len(events)) < 0.5)))
    if not mistake.levels:
        events, info = replace(events, level=None), replace(info, settings={})
    results = decoded([events], amended(rig, **mistake.rig or {}), info, case.method)[mistake.scrambled_from :]
    assert status in {result.status for result in results if mistake.ends or not result.partial}
    assert mistake.scrambled_from or not any(result.delays_s for result in results)  # an edge may survive scrambling
    for result in (result for result in results if not result.ok):
        assert result.reason and result.bits is None
        assert result.delays_s == result.delay_std_s == result.amplitudes == result.amplitude_std == []


def test_a_wrong_bit_rate_gives_no_bits():
    rig, events, info = drawn("bits", 0, 40)
    assert not any(result.bits for result in decoded([events], amended(rig, signal={"bit_rate": 1170}), info))


@cache
def with_a_gap(name):
    """A recording and its results. A hundredth of a period is lost early in a window, so in the last one's margin."""
    case = CASES[name]
    rig, events, info = drawn(name, 0, max(case.windows, 5))
    middle = int(events.t[len(events) // 2])
    whole = windows_of([events], decoder_for(rig, info, case.method))
    window = next(w for w in whole if w.origin + w.problem.period * info.ticks_per_second > middle)
    begin, end = (
        window.origin + round(share * window.problem.period * info.ticks_per_second) for share in (0.01, 0.02)
    )
    kept = events.select((events.t < begin) | (events.t > end))
    events = replace(kept, gaps=(*events.gaps, Gap(begin, end, "the cat")))
    return rig, events, info, decoded([events], rig, info, case.method)


@pytest.mark.parametrize("name", NAMES)
def test_a_gap_spoils_the_windows_that_it_touches_and_no_others(name):
    rig, events, info, results = with_a_gap(name)
    estimator = decoder_for(rig, info, CASES[name].method).estimator
    begin, end = np.divide(events.gaps[-1][:2], info.ticks_per_second)
    results = [result for result in results[1:] if not result.partial]  # a board may miss the start of the first
    for result in results:
        margin = estimator.margin(result.period_s)
        if begin < result.start_s + result.period_s + margin and end >= result.start_s - margin:
            assert result.status == "gap" and "the cat" in result.reason and not result.delays_s
        else:
            assert result.ok
    assert results[-1].ok and any(result.status == "gap" for result in results)


@pytest.mark.parametrize("name", NAMES)
def test_batches_change_nothing(name):
    """Some are single events, some are empty, and the rest are of any length."""
    rig, events, info, results = with_a_gap(name)
    places = np.random.default_rng(0).integers(len(events), size=60).tolist()
    batches = cut_at(events, [*places, *places[:5], *range(min(300, len(events)))])
    assert decoded(batches, rig, info, CASES[name].method) == results
