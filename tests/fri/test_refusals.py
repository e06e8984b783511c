"""Each side of the limits by which the estimators refuse a window. What they would fit first is played."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from neurofri_hw import fri
from neurofri_hw.fri.delays import annihilation, camera, filtered
from neurofri_hw.fri.edges.estimator import EdgeEstimator
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.inference.tests import Diagnosis
from neurofri_hw.fri.no_kernel import level_steps, smooth_splines
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.periodic import estimator as pattern
from neurofri_hw.fri.periodic.match import Match
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.fri.series.fit import SeriesFit
from neurofri_hw.fri.templates import pulses
from tests.lights import from_rates

FILTERED = Problem(fri.Dirac(), 2.0, 2, 8)


def observed(*channels, span=(0.0, 2.0)):
    """Each channel is its times and its polarities."""
    events = [fri.Events(np.array(times, float), np.resize(signs, len(times)), 1.0) for times, signs in channels]
    return replace(Observation.of([events], 2.0), span=span)


def test_the_first_reason_gives_the_status():
    statuses = [Diagnosis(*[""] * n, *"abcde"[n:]).refusal(0.5) for n in range(5)]
    assert [one.status for one in statuses] == [
        "insufficient",
        "misfit",
        "ill_conditioned",
        "ill_conditioned",
        "ambiguous",
    ]
    assert [(one.reason, one.residual) for one in statuses] == [
        (why, 0.5) for why in "abcde"
    ] and not Diagnosis().refusal()


@pytest.mark.parametrize(
    ("problem", "complaint", "signs", "end", "status", "words"),
    [
        ({"count": 9}, "", [1], 2, "insufficient", "fewer harmonics"),
        ({"count": None, "harmonics": 0}, "", [1], 2, "insufficient", "fewer harmonics"),
        ({"count": 8}, "", [1, -1], 2, "insufficient", "4 events do not determine 8"),
        ({"count": None, "harmonics": 1}, "", [1], 2, "insufficient", "do not determine 1"),
        ({"count": None}, "", [1, -1], 2, "ok", ""),
        ({"count": None}, "it strays", [1, -1], 2, "ok", ""),
        ({"count": None}, "", [1, -1], 1.9, "insufficient", "do not determine"),
        ({}, "", [1], 1, "insufficient", "do not determine"),
        ({}, "it strays", [1], 2, "misfit", "it strays"),
        ({}, "it strays", [1], 1, "insufficient", "source ended"),
    ],
)
def test_what_is_wrong_with_a_series_before_any_delay_is_sought(problem, complaint, signs, end, status, words):
    problem, window = replace(FILTERED, **problem), observed(([0.1, 0.2, 0.3, 0.4], signs), span=(0, end))
    found = filtered.SeriesEstimator(problem).judged(problem, window, SeriesFit.of_nothing(1, complaint))
    assert found.status == status and words in found.reason


@pytest.mark.parametrize("harmonic", [2, 8])
def test_a_pulse_needs_energy_at_as_many_harmonics_as_there_are_pulses(harmonic):
    notched = type("Notched", (fri.Dirac,), {"spectrum": lambda _, hertz: (2 * hertz != harmonic) + 0j})()
    problem = replace(FILTERED, model=notched, count=harmonic)
    found = filtered.SeriesEstimator(problem).judged(problem, observed(([], [1])), SeriesFit.of_nothing(1))
    assert found.status == "ill_conditioned" and f"vanishes at harmonic {harmonic};" in found.reason


@pytest.mark.parametrize("share", [-1.03, -0.97, 0.97, 1.03])
def test_the_papers_distance_from_the_best_fit_is_its_error(monkeypatch, share):
    off = share * 2 * annihilation.FURTHEST / 17
    delays, amplitudes = np.array([0.001 + off, 0.5, 1.0]) % 2, np.array([[1.4, 2.0, 3.0]])
    order, asked = np.argsort(delays), []
    stds, sizes = np.array([1, 2, 3]) * 1e-3, np.array([[1.0, 2, 3]])
    best = Estimate("ok", "", np.array([0.001, 0.5, 1.0]), stds, sizes, 0.3 * sizes, 0.5, stds / 2)
    monkeypatch.setattr(
        annihilation.paper, "solve", lambda problem, _: asked.append(problem) or (delays[order], amplitudes[:, order])
    )
    problem = replace(FILTERED, count=None, cutoff=100.0, sample_interval=1e-3)
    found = annihilation.PaperEstimator(SimpleNamespace(problem=problem, fit=lambda _: best)).fit(observed(([], [1])))
    assert asked == [replace(FILTERED, count=3)] and found.residual == 0.5
    if abs(share) > 1:
        assert found.status == "misfit" and f"is {abs(off) / 2:.2g} of a period" in found.reason
    else:
        np.testing.assert_allclose([found.delays, found.noise], [delays[order], np.hypot(stds, [off, 0, 0])[order]])
        np.testing.assert_allclose(found.amplitude_std[0], np.array([0.5, 0.6, 0.9])[order])


@pytest.mark.parametrize(
    ("best", "status"),
    [
        (Estimate("ok"), "ok"),
        (Estimate("misfit"), "misfit"),
        (Estimate("ok", "", np.ones(1), amplitudes=np.array([[1], [np.nan]])), "insufficient"),
    ],
)
def test_the_papers_algorithm_is_not_run_where_the_best_fit_has_no_answer(best, status):
    assert (
        annihilation.PaperEstimator(SimpleNamespace(problem=FILTERED, fit=lambda _: best))
        .fit(observed(([], [1])))
        .status
        == status
    )


@pytest.fixture
def camera_fit(monkeypatch):
    def fit(found, events=50.0, skew=0.0):
        """Gives the estimate, the periods that were tried, and whether the terms were remembered as sound."""
        periods, sound = [], []
        pixels = SimpleNamespace(usable_events=np.array([1, 3]) * events, usable_pixels=np.array([1, 3]))
        selector = SimpleNamespace(fit=lambda _: (None, None), remember=lambda terms, fits, ok: sound.append(ok))
        monkeypatch.setattr(camera.signals, "CameraWindow", lambda problem, _: periods.append(problem.period) or pixels)
        monkeypatch.setattr(camera, "TermSelector", lambda: selector)
        monkeypatch.setattr(camera, "culprit", lambda *_: "the room flickers")
        series = lambda *_: SimpleNamespace(skew=periods[-1] / 2 * (1 + skew) - 1, skew_std=1e-6)  # noqa: E731
        monkeypatch.setattr(camera.camera_series, "series_of", series)
        monkeypatch.setattr(camera.CameraEstimator, "judged", lambda *_: found)
        return camera.CameraEstimator(FILTERED).fit(observed(([], [1]))), periods, sound[-1]

    return fit


def found_at(count):
    return Estimate("ok", "", np.linspace(0.5, 1.5, count), np.full(count, 1e-9), *np.ones((2, 1, count)), 0.5)


@pytest.mark.parametrize(
    ("count", "events", "faint"),
    [(2, 4, True), (2, 4.2, False), (9, camera.FAINT, True), (9, camera.FAINT + 0.2, False), (0, 1, False)],
)
def test_a_cameras_pixel_needs_more_events_than_unknowns(camera_fit, count, events, faint):
    found, _, sound = camera_fit(found_at(count), events)
    assert (f"about {events} events" in found.reason) == faint != sound and (found.reason == "") != faint


def test_a_cameras_refusal_names_its_culprit_first(camera_fit):
    assert camera_fit(Estimate("misfit", "it strays; try this"))[0].reason == "the room flickers (it strays)"


def test_a_camera_is_fitted_again_at_the_period_that_its_events_show(camera_fit):
    found, periods, _ = camera_fit(found_at(2), skew=0.005)
    assert periods == pytest.approx([2, 2 / 1.005]) and found.delay_std == pytest.approx([1e-6] * 2, rel=0.01)
    assert f"period near {2 / 1.01:.5g} s" in camera_fit(found_at(2), skew=0.01)[0].reason


@pytest.mark.parametrize(
    ("channels", "problem", "words"),
    [
        ([([], [1])], {"count": 1}, "no events"),
        ([([], [1])], {"count": 1, "repeats": False}, ""),
        ([(1 + np.linspace(0, 0.0059, 9), [1])], {"count": 1}, ""),
        ([(1 + np.linspace(0, 0.0061, 9), [1])], {}, "ramp"),
        ([([1, 1, 1.5, 1.5], [1, 1, -1, -1])], {"count": 1}, "2 edges stand out, not 1"),
        ([([1, 1, 1.5, 1.5], [1, 1, -1, -1])], {"count": 3}, "2 edges stand out, not 3"),
        ([(np.arange(5) / 5, [1]), (np.arange(5) / 5 + 0.1, [1])], {}, ""),
        ([(np.arange(5) / 5, [1]), (np.arange(6) / 5 + 0.1, [1])], {}, "no edge stands out"),
        ([(np.arange(20) / 10, [1, -1])], {}, ""),
    ],
)
def test_what_speaks_against_a_boards_steps(channels, problem, words):
    board = Problem(fri.Spline(0), 2.0, None, None, SENSORS["board"], filtered=False, sample_interval=0.001)
    found = level_steps.StepEstimator(replace(board, **problem)).fit(observed(*channels))
    assert words in found.reason and (found.status == "ok") == (not words)


@pytest.mark.parametrize(
    ("count", "repeats", "error", "kept", "words"),
    [
        (None, True, 0.0, [0, 1, 2, 3], ""),
        (2, False, 0.0, [0, 1, 2], ""),
        (3, False, 0.0, [0, 1, 2, 3], ""),
        (4, False, 0.0, None, "3 pulses stand out of the noise, not 4"),
        (3, True, 0.021, [0, 1, 2], ""),
        (3, True, 0.019, None, "holds 4 pulses, not 3"),
        (1, True, 9.0, None, "holds 3 pulses, not 1"),
    ],
)
def test_the_strongest_pulses_are_counted_and_a_period_may_hold_no_others(
    monkeypatch, count, repeats, error, kept, words
):
    monkeypatch.setattr(pulses, "is_periodic", lambda problem: problem.repeats)
    rows = zip([0.1, 2.1, 0.5, 1.5], [2.0, 3.0, 4.0, 0.04], [0, 0, error, 0])
    found = [SimpleNamespace(delay=delay, size=size, shape_error=error) for delay, size, error in rows]
    counted, diagnosis = pulses._as_counted(replace(FILTERED, count=count, repeats=repeats), found)
    assert words in "".join(diagnosis) and any(diagnosis) == bool(words)
    assert kept is None or counted == [found[n] for n in kept]


@pytest.mark.parametrize("share", [0.97, 1.03])
@pytest.mark.parametrize("limit", ["unusual", "left", "lost", "lost in a calm", "loose", "fundamental"])
def test_each_limit_of_a_patterns_match(limit, share):
    z = next(z for z in np.arange(1, 9, 0.01) if Match(0, 0, 0, z, 1.0, *[None] * 7).is_significant())
    changes, status = {
        "unusual": ({"residual": share * pattern.UNUSUAL * 2}, "misfit"),
        "left": ({"residual": share * pattern.MOST_LEFT * 1e4, "power": 1e4}, "misfit"),
        "lost": ({"gain": 3 * z / share}, "ill_conditioned"),
        "lost in a calm": ({"gain": z / share}, "ill_conditioned"),
        "loose": ({"variance": share * pattern.MOST_PHASE_STD**2}, "ill_conditioned"),
        "fundamental": ({}, "ambiguous"),
    }[limit]
    fit = Match(0, 0.0, 0, 100.0, 1.0, None, None, None, 1.0, 1.0, 1.0, False)._replace(**changes)
    powers = np.array([0, 5 * pattern.WEAKEST_FUNDAMENTAL / share if limit == "fundamental" else 5, 5])
    noise = SimpleNamespace(dispersion=9.0 if limit == "lost" else 0.25, variance=lambda fit: fit.variance)
    learned = SimpleNamespace(residual=2.0, pattern=SimpleNamespace(powers=powers))
    refusal = pattern.PatternEstimator._refusal(SimpleNamespace(_noise=noise), learned, fit)
    assert (refusal and refusal.status) == (status if share > 1 else None)
    assert pattern.PatternEstimator._refusal(SimpleNamespace(_noise=noise), learned, fit._replace(rival=True))


@pytest.mark.parametrize(
    ("flaw", "status", "words"),
    [
        ("noisy", "misfit", "stray 0.6 thresholds"),
        ("is_better", "misfit", "more than 2"),
        ("has_a_sparse_piece", "ill_conditioned", "too few events"),
        ("breaks_a_silence", "misfit", "was silent"),
        ("has_a_needless_knot", "ill_conditioned", "lost in the noise"),
        ("has_a_rival", "ambiguous", "elsewhere"),
    ],
)
def test_each_flaw_of_a_spline_refuses_it(flaw, status, words):
    def refusal(flaw):
        names = "is_better", "has_a_sparse_piece", "breaks_a_silence", "has_a_needless_knot", "has_a_rival"
        regression = SimpleNamespace(
            most_noise=0.5,
            with_one_more=lambda fit: fit,
            **{name: lambda *_, name=name: name == flaw for name in names},
        )
        fit = SimpleNamespace(noise=0.6 if flaw == "noisy" else 0.4, delays=[0.1, 0.2])
        return smooth_splines._diagnosis(regression, fit).refusal()

    assert refusal(flaw).status == status and words in refusal(flaw).reason and refusal(None) is None


@pytest.mark.parametrize(("count", "fewest"), [(None, 1), (3, 3)])
def test_a_spline_needs_increments_enough_for_its_knots(count, fewest):
    regressions = (
        SimpleNamespace(most_knots=n, problem=replace(FILTERED, count=count), sparsest=2) for n in (fewest - 1, fewest)
    )
    assert [bool(smooth_splines._scarcity(one).scarce) for one in regressions] == [True, False]


def lamp(repeats, end=0.015, folds=1):
    """The answer for one more window of a light with an edge every 5 ms, which was watched until `end`."""
    times = 0.001 + 0.005 * np.arange(60)
    events = from_rates(times, np.resize([1, -1], 60), 300, 20e-6, 100e-6, 100, 10, np.random.default_rng(0))[0]
    windows = [
        Arrivals(events.t / 1e6 - start, events.on, events.x.astype(np.int32), (-1, 1), start, 0.01, folds)
        for start in 0.01 + 0.02 * np.arange(13)
    ]
    problem = Problem(fri.Spline(0), 0.01, None, None, SENSORS["dvs"], filtered=False, repeats=repeats, tick=1e-6)
    estimator = EdgeEstimator(problem, Layout.of(np.array([0, 100]), np.full((100, 2), 0.2), np.zeros((2, 100))))
    estimator.learn([window.between(-0.005, 0.01 * folds + 0.005) for window in windows[:-1]])
    return estimator.fit(windows[-1].between(-0.005, end))


@pytest.mark.parametrize(("repeats", "delays"), [(True, [1, 6]), (False, [1, 6, 11])])
def test_only_a_keyed_light_passes_on_the_edges_in_its_margins(repeats, delays):
    assert lamp(repeats).delays * 1000 == pytest.approx(delays, abs=0.1)


def test_a_lamps_last_window_counts_only_if_it_holds_every_edge_and_is_not_folded():
    assert lamp(True, 0.009).status == lamp(True, 0.025, folds=2).status == lamp(False, 0.004).status == "ok"
    assert "source ended" in lamp(True, 0.004).reason and "source ended" in lamp(True, 0.019, folds=2).reason
