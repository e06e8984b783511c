"""Where a trace starts, how it is cut into windows and what its units are move no pulse beyond its error bar."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import neurofri_hw as nf
from tests import echoes

seeded = settings(max_examples=6, derandomize=True, deadline=None, database=None)
seeds, shapes = st.integers(0, 10**6), st.sampled_from([echoes.ringing, echoes.bump])


def pulses(seed, shape, skipped=0, window=6.0, threshold=0.03, time=1e-6, size=1.0):
    """Of three traces end to end, with distorted pulses. Each row is a time, its error, an amplitude and its error."""
    random = np.random.default_rng(seed)
    traces = (echoes.trace(random, shape, amplitudes=random.uniform(0.6, 1, 3), kinds=echoes.VARIED) for _ in range(3))
    values = np.concatenate([trace.values for trace in traces])
    times = np.arange(len(values)) * 0.01
    pulse = {"times": echoes.OFFSETS * time, "values": shape(echoes.OFFSETS)}
    signal = {"model": "pulse", "pulse": pulse, "count": "auto", "period": window * time, "repeats": False}
    rig = nf.make_rig(
        signal=signal | {"least_amplitude": 0.15 * size},
        kernel={"type": "none"},
        sensor={"type": "ideal", "threshold": threshold * size},
        window={"start": times[skipped] * time},
    )
    results = list(nf.decode((times[skipped:] * time, values[skipped:] * size), rig))
    assert all(result.ok for result in results)
    found = [
        ((r.start_s + delay) / time, std / time, amplitude / size, amplitude_std / size)
        for r in results
        for delay, std, amplitude, amplitude_std in zip(r.delays_s, r.delay_std_s, r.amplitudes[0], r.amplitude_std[0])
    ]
    return np.array(found)


def assert_alike(first, second, sigmas=2.0):
    assert len(first) == len(second) == 9
    for value, std in ((0, 1), (2, 3)):
        assert (np.abs(first[:, value] - second[:, value]) < sigmas * np.maximum(first[:, std], second[:, std])).all()


@seeded
@given(seeds, shapes, st.integers(1, 50))
def test_the_start(seed, shape, skipped):
    assert_alike(pulses(seed, shape), pulses(seed, shape, skipped=skipped))


@seeded
@given(seeds, shapes, st.sampled_from([2.0, 18.0]))
def test_the_window(seed, shape, window):
    assert_alike(pulses(seed, shape), pulses(seed, shape, window=window))


@seeded
@given(seeds, shapes)
def test_the_threshold(seed, shape):
    assert_alike(pulses(seed, shape), pulses(seed, shape, threshold=0.015))


@seeded
@given(seeds, shapes, st.sampled_from([1e-8, 1e-3, 7.0]), st.sampled_from([1e-9, 0.3, 1e6]))
def test_the_units(seed, shape, time, size):
    assert_alike(pulses(seed, shape), pulses(seed, shape, time=time, size=size), sigmas=0.1)
