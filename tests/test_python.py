"""The interface of a notebook: arrays in, and tables, summaries and plots out."""

import tracemalloc
from dataclasses import replace

import dv_processing as dv
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info, threadpool_limits

import neurofri_hw as nf
from neurofri_hw import fri
from neurofri_hw.fri.delays import filtered
from tests.draws import rig_for
from tests.recordings.test_prophesee import EVENTS
from tests.recordings.writers import RECORDS, P, T, X, Y
from tests.streams import read, rows

COLUMNS = {"t": T, "x": X, "y": Y, "p": P}


def store():
    events = dv.EventStore()
    for t, x, y, on in EVENTS:
        events.push_back(t, x, y, bool(on))
    return events


HELD = {
    "tonic": lambda: RECORDS,
    "faery": lambda: np.array(EVENTS, [("t", "u8"), ("x", "u2"), ("y", "u2"), (("p", "on"), "?")]),
    "dv": store,
    "dict": lambda: COLUMNS,
    "tuple": lambda: (T, X, Y, P),
    "pandas": lambda: pd.DataFrame(COLUMNS | {"t": T / 1e6}),
    "list": lambda: [RECORDS[:1], RECORDS[1:]],
    "iterator": lambda: (RECORDS[n : n + 50] for n in range(-50, 500, 50)),
}


@pytest.mark.parametrize("held", HELD.values(), ids=HELD)
def test_events_in_memory_are_a_source(held):
    assert rows(read(held())[0]) == EVENTS


@pytest.mark.parametrize(
    "held", [7, RECORDS[:0], {"t": T, "x": X[1:], "y": Y, "p": P[1:]}, np.array(["a"])], ids=range(4)
)
def test_what_holds_no_events_is_refused(held):
    with pytest.raises(nf.RecordingError):
        nf.open_source(held)


def test_a_rig_is_built_changed_and_saved(tmp_path):
    rig = nf.make_rig(rig_for("dvs"), signal={"count": np.int64(4)}, channels={"regions": [(1, 2, 3, 4)]})
    nf.save_rig(rig, tmp_path / "a.toml")
    assert nf.load_rig(tmp_path / "a.toml").channels == rig.channels and rig.signal.count == 4
    with pytest.raises(nf.RigError, match="did you mean count"):
        nf.make_rig(rig, signal={"cuont": 4})
    with pytest.raises(nf.RecordingError, match="exists"):
        nf.save_rig(rig, tmp_path / "a.toml")


def test_a_path_decodes_to_arrays_a_table_and_a_plot(saved):
    results = list(nf.decode("emu:", saved(rig_for("dvs")), duration=0.42))
    arrays, table, axes = nf.to_arrays(results), nf.to_table(results), Figure().subplots()
    assert arrays["amplitudes"].shape == (5, 1, 5) and np.isnan(arrays["delays_s"][4]).all()
    assert table.delay_s.dropna().tolist() == arrays["delays_s"][:4].ravel().tolist()
    assert nf.plot(results, axes) is axes and axes.get_ylabel() == "delay less its mean (us)"


def test_a_few_early_events_hide_no_light():
    events = read("emu:", rig_for("dvs"), duration=1.0)[0]
    columns = [
        np.append(early, column)
        for early, column in zip(
            ([-9_000_000] * 3, [1] * 3, [1] * 3, [1] * 3), (events.t, events.x, events.y, events.on)
        )
    ]
    assert nf.scan(tuple(columns))[0].period_s == pytest.approx(0.1, rel=1e-3)
    assert sum(result.ok for result in nf.decode(tuple(columns))) >= 8


def test_linear_algebra_has_one_thread_only_while_we_decode(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    inside, fit = [], filtered.SeriesEstimator.fit
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    monkeypatch.setattr(filtered.SeriesEstimator, "fit", lambda *given: (inside.append(threads()), fit(*given))[1])
    list(nf.decode("emu:", rig_for("ideal"), duration=0.1))
    with threadpool_limits(2):
        inside.clear()
        assert {frozenset(threads()) for _ in nf.decode("emu:", rig_for("ideal"), duration=0.3)} == {frozenset({2})}
    assert inside[0] == {1}


GOOD = fri.encode(fri.Signal(fri.Dirac(), 1.0, [0.2], [1.0]).filtered(3), 0.3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"period": -1.0}, "period"),
        ({"method": "prony"}, "method"),
        ({"sensor": "camera"}, "'dvs'"),
        ({"count": 0}, "count"),
        ({"harmonics": 2.5}, "harmonics"),
        ({"model": "dirac"}, "model"),
        ({"signals": [GOOD]}, r"\[\[events"),
        ({"signals": [[GOOD._replace(times=np.append(GOOD.times[:-1], np.nan))]]}, "NaN"),
        ({"signals": [[GOOD._replace(threshold=0)]]}, "threshold"),
    ],
    ids=range(9),
)
def test_recover_checks_its_arguments(changes, words):
    with pytest.raises(ValueError, match=words):
        fri.recover(**{"signals": [[GOOD]], "model": fri.Dirac(), "period": 1.0, "count": 1, "harmonics": 3} | changes)


def lamp(windows):
    """It is 300 ppm slower than the windows, slows by 40 ppm more over 4000 of them, and crosses their border."""
    random, blank = np.random.default_rng(0), nf.Result(0, 0, 0.01, "ok", "", [], [], [], [], 9, 0.1, False)
    for n in range(windows):
        cycles = n + np.arange(-3, 2)[:, None]
        edges = (cycles - n) / 100 + [0.0055, 0.0085] + 3e-6 * cycles + 5e-11 * cycles**2
        edges = np.where(edges >= 0, edges, 1).min(axis=0) + random.normal(0, [1e-6, 3e-6])
        order, stds = np.argsort(edges), [[1e-6, 3e-6][k] for k in np.argsort(edges)]
        amplitudes = [[[1.0, -1.0][k] for k in order]]
        found = replace(blank, start_s=n / 100, delays_s=edges[order].tolist(), delay_std_s=stds, amplitudes=amplitudes)
        yield replace(blank, status="misfit", reason=f"it is {n} off") if n % 10 == 9 else found


def test_the_summary_of_a_lamp():
    summary = nf.summarise(lamp(4000))
    (light,) = summary.lights
    assert light["statuses"] == {"ok": 3600, "misfit": 400} and light["reasons"] == {"misfit": "it is 3999 off"}
    assert light["rate_hz"] == pytest.approx(100 * (1 - 320e-6), rel=1e-6) and light["drift_ppm"] == pytest.approx(
        -40, abs=1
    )
    assert [one["scatter_s"] / one["noise_s"] for one in light["innovations"]] == pytest.approx([1, 1], rel=0.1)
    assert light["on_time_s"] == pytest.approx(0.003, abs=1e-6) and light["duty"] == pytest.approx(0.3, abs=1e-3)
    assert max(map(len, str(summary).splitlines())) <= 80


def test_a_summary_does_not_grow():
    peaks = []
    for windows in (600, 6000):
        tracemalloc.start()
        nf.summarise(lamp(windows))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_a_summary_shows_itself():
    assert repr(summary := nf.summarise(lamp(20))) == str(summary) and repr(nf.summarise([])) == "Windows: none"


@pytest.mark.parametrize("duration", ["250 ms", "0,25 s", "0.25", np.float32(0.25)])
def test_a_duration_may_have_a_unit(duration):
    rig = rig_for("ideal")
    assert list(nf.decode("emu:", rig, duration=duration)) == list(nf.decode("emu:", rig, duration=0.25))


def test_units_serve_a_scan_and_what_is_in_memory():
    events = read("emu:", rig_for("dvs"), duration="1 s")[0]
    columns = events.t, events.x, events.y, events.on
    assert nf.scan(columns, duration="800 ms") == nf.scan(columns, duration=0.8) != nf.scan(columns)
    assert np.ptp(read(columns, duration="50 ms")[0].t) == pytest.approx(50_000, abs=3000)
    trace = np.sin(np.arange(100) / 5), rig_for("ideal")
    assert rows(read(*trace, sample_rate="2 kHz")[0]) == rows(read(*trace, sample_rate=2000)[0])


@pytest.mark.parametrize("duration", ["50 Hz", "soon", "-1 s", 0, np.nan, True, [1], np.timedelta64(5, "ns")])
@pytest.mark.parametrize("function", [nf.decode, nf.scan, nf.open_source])
def test_what_is_no_duration_is_refused(function, duration):
    with pytest.raises(nf.RigError, match="duration"):
        function(RECORDS, duration=duration)


def test_an_empty_plot_says_why():
    with pytest.warns(UserWarning, match=r"no results to plot.*list\(decode"):
        assert nf.plot([], Figure().subplots()).texts[0].get_text() == "no results"
    refused = [result for result in lamp(30) if not result.ok]
    assert "3 misfit" in nf.plot(refused, Figure().subplots()).texts[0].get_text()
