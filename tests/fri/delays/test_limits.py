"""Each side of the judgement's limits, on white series whose residual has exactly a chosen size. A period is 2 s."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

from neurofri_hw import fri
from neurofri_hw.fri.delays import judge
from neurofri_hw.fri.delays.judge import Judge
from neurofri_hw.fri.delays.search import Landscape, Minima
from neurofri_hw.fri.inference.tests import RISKS, RIVAL_LOG_ODDS, RIVAL_SIGMAS, WILD_SIGMAS
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.fri.series.fit import SeriesFit

DELAYS, NOISE, SIDES = np.array([0.2, 0.6, 0.85]), 0.03, [0.97, 1.03]


class Case:
    """Its amplitudes are given as z-scores, with a row for each signal."""

    def __init__(self, z_scores, cost=0.0, harmonics=8, sensor="ideal", **changes):
        self.amplitudes = np.atleast_2d(z_scores) / np.sqrt(harmonics)
        signals, count = self.amplitudes.shape
        self.delays, numbers = DELAYS[:count], np.arange(1, harmonics + 1)
        waves = np.exp(2j * np.pi * np.outer(self.delays, numbers))
        atoms, slopes = waves.view(float).T, (2j * np.pi * numbers * waves).view(float).T
        jacobian = np.hstack(
            (np.vstack([slopes * row for row in self.amplitudes]), linalg.block_diag(*[atoms] * signals))
        )
        left = np.random.default_rng(0).normal(size=len(jacobian))
        left -= jacobian @ np.linalg.lstsq(jacobian, left)[0]
        target = self.amplitudes @ atoms.T + np.sqrt(cost / (left @ left)) * left.reshape(signals, -1)
        self.stds = np.sqrt(np.linalg.pinv(jacobian.T @ jacobian).diagonal())  # of the delays, then of the amplitudes
        self.power, self.problem = (target**2).sum(), Problem(fri.Dirac(), 2.0, count, harmonics, SENSORS[sensor])
        factor = np.tile(np.diag([0.0] + [1.0] * 2 * harmonics), (signals, 1, 1))
        series = SeriesFit(factor, np.pad(target, ((0, 0), (1, 0))), np.ones(signals, bool), target.size, np.inf, NOISE)
        self.series = replace(series, **changes)

    def judged(self, previous=None, whole=True, most=None, **problem):
        return Judge(replace(self.problem, **problem), self.series, whole).estimate(previous, most)


def student(dof):
    return (stats.t.isf(0.025, dof) / stats.norm.isf(0.025)) ** 2


@pytest.fixture
def searches(monkeypatch):
    """The names of the searches that are run."""
    names = []

    def spy(name, search):
        def spied(*arguments, **keys):
            names.append(name)
            return search(*arguments, **keys)

        return spied

    for name in ("explore", "explore_nearby", "explore_widely"):
        monkeypatch.setattr(Landscape, name, spy(name.removeprefix("explore_"), getattr(Landscape, name)))
    return names


@pytest.mark.parametrize(
    ("cost", "noise_dof", "factor"),
    [(10, np.inf, 1), (30, np.inf, 30 / 26 * student(26)), (45, 40, student(40)), (60, 40, 60 / 26 * student(26))],
)
def test_the_error_bars_are_the_inverse_information_times_what_the_residual_shows(cost, noise_dof, factor):
    present, gains = np.array([True, False, True]), np.array([[0.01], [0.02]])
    marks = {"present": present, "gain_std": gains, "widening": 1.5, "changing_share": 0.25}
    case = Case([[100, -80], [60, 200]], cost, noise_dof=noise_dof, **marks)
    found, stds = case.judged(), case.stds * np.sqrt(1.5 * factor)
    np.testing.assert_allclose(
        [found.delays, found.delay_std, found.noise], [2 * case.delays, 2 * stds[:2], stds[:2] / 2], rtol=1e-4
    )
    np.testing.assert_allclose(found.amplitudes[present], case.amplitudes, rtol=1e-4)
    np.testing.assert_allclose(
        found.amplitude_std[present], np.hypot(stds[2:].reshape(2, 2), case.amplitudes * gains), rtol=1e-4
    )
    assert np.isnan([found.amplitudes[1], found.amplitude_std[1]]).all() and found.reason.startswith("1 of 3 signals")
    assert found.residual == pytest.approx(NOISE * np.sqrt((40 + cost) / (40 + 26) if noise_dof == 40 else 1))
    assert found.match is None and Case([100]).judged().reason == ""


def test_a_pulses_match_is_the_share_of_the_power_that_is_explained():
    case = Case([30], 10)
    pulse = type("Flat", (fri.Dirac,), {"__call__": None})()
    assert case.judged(model=pulse).match == pytest.approx([900 / 910])


@pytest.mark.parametrize("sensor", ["ideal", "board"])
@pytest.mark.parametrize("share", SIDES)
def test_a_residual_may_be_the_noise_and_the_sensors_distortion(sensor, share):
    cost = share * (stats.chi2.isf(RISKS.misfit, 28) + (SENSORS[sensor].tolerance * 500) ** 2)
    case = Case([300, 400], cost, 16, sensor)
    found = case.judged()
    assert found.status == "ok" if share < 1 else f"leave {np.sqrt(cost / case.power):.2g} of" in found.reason


def test_as_many_unknowns_as_equations_are_ambiguous_even_in_part_of_a_period():
    assert Case([100, 90], equations=5).judged().status == "ok"
    assert Case([100, 90], equations=4).judged(whole=False).status == "ambiguous"


@pytest.mark.parametrize(
    ("signals", "sensor", "others"), [(1, "ideal", []), (4, "ideal", []), (1, "ideal", [50]), (4, "dvs", [400])]
)
@pytest.mark.parametrize("share", [0.9, 1.1])
def test_an_innovation_must_stand_out_of_the_noise_and_of_the_distortion(signals, sensor, others, share):
    distortion = signals * np.sum(np.square(others)) * SENSORS[sensor].tolerance ** 2
    z = np.sqrt(share * (stats.chi2.isf(RISKS.false_alarm, signals) + judge.FAINTEST_INNOVATION * distortion) / signals)
    found = Case([[*others, z]] * signals, sensor=sensor).judged()
    assert found.status == "ok" if share > 1 else "lost in the noise" in found.reason


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_a_large_residual_raises_what_an_innovation_must_explain(share):
    found = Case([np.sqrt(share * 1.5 * stats.chi2.isf(RISKS.false_alarm, 1))], 1.5 * 14).judged()
    assert ("lost in the noise" in found.reason) == (share < 1)


@pytest.mark.parametrize(("z", "status"), [(9.97, "ill_conditioned"), (10.03, "ok")])
def test_with_no_noise_a_weak_innovation_is_a_singular_fit(z, status):
    assert Case([z], noise=0.0).judged().status == Case([[z / 2]] * 4, noise=0.0).judged().status == status


@pytest.mark.parametrize("share", SIDES)
def test_an_error_must_be_small_beside_the_kernels_main_lobe(share):
    case = Case([100, 20])
    case.series = replace(case.series, widening=(share * judge.WIDEST_ERROR / 17 / case.stds[1]) ** 2)
    assert case.judged().status == "ok" if share < 1 else "barely constrain" in case.judged().reason


@pytest.mark.parametrize(("signals", "z"), [(1, 6.0), (3, 3.5), (1, 9.9), (1, 10.1), (3, 5.8), (3, 5.9)])
def test_a_weak_amplitudes_error_is_widened(signals, z):
    case, overall = Case([[z]] * signals), np.sqrt(signals * z**2 - (signals - 1))
    factor = 1 / (1 - judge.TRADE_Z / overall) if overall < judge.LINEAR_Z else 1
    found = case.judged()
    np.testing.assert_allclose(found.amplitude_std.ravel(), case.stds[1:] * factor, rtol=1e-4)
    assert found.delay_std == pytest.approx(2 * case.stds[0], rel=1e-3)


def test_a_delay_that_the_prior_moves_has_that_in_its_error(monkeypatch):
    monkeypatch.setattr(Landscape, "restrained", lambda _, found: found.delays[0] + 0.002)
    case = Case([8])
    found = case.judged()
    assert found.delays == pytest.approx([0.404]) and found.delay_std == pytest.approx(
        2 * np.hypot(case.stds[0], 0.002 / 2**0.5), rel=0.005
    )


def with_a_rival(monkeypatch, search, distance, dearer):
    """The search also finds a minimum in which the last delay lies this far off."""
    plain = getattr(Landscape, search)

    def found(*arguments, **keys):
        costs, delays = plain(*arguments, **keys)
        return Minima(np.array([costs[0], costs[0] + dearer]), np.array([delays[0], delays[0] + [0, distance]]))

    monkeypatch.setattr(Landscape, search, found)


@pytest.mark.parametrize(
    ("far", "dear", "status"),
    [(1.03, 0.97, "ambiguous"), (-1.03, 0.97, "ambiguous"), (0.97, 0.97, "ok"), (1.03, 1.03, "ok")],
)
def test_a_rival_is_a_cheap_minimum_beyond_a_wild_error(monkeypatch, far, dear, status):
    case = Case([15, 12], 10, widening=4.0)
    with_a_rival(monkeypatch, "explore_widely", far * WILD_SIGMAS * 2 * case.stds[1], dear * 2 * RIVAL_LOG_ODDS * 4)
    monkeypatch.setattr(judge, "NEAR_RIVAL_Z", np.inf)
    assert case.judged().status == status


@pytest.mark.parametrize(("far", "dear", "widely"), [(1.03, 0.97, True), (0.97, 0.97, False), (1.03, 1.03, False)])
def test_a_second_minimum_nearby_calls_for_the_wide_search(monkeypatch, searches, far, dear, widely):
    case = Case([20, 20], 10)
    with_a_rival(monkeypatch, "explore_nearby", far * case.stds[1], dear * 6 * RIVAL_LOG_ODDS)
    assert case.judged().status == "ok" and ("widely" in searches) == widely


@pytest.mark.parametrize(
    ("z_scores", "keys", "wanted"),
    [
        ([38], {}, []),
        ([36], {}, ["nearby"]),
        ([15.2], {}, ["nearby"]),
        ([14.5], {}, ["widely"]),
        ([100, 9.5], {}, ["widely"]),
        ([100], {"equations": 5}, []),
        ([100], {"equations": 4}, ["widely"]),
        ([100], {"cost": 26}, []),
        ([100], {"cost": 28}, ["widely"]),
        ([100], {"cost": 45}, ["widely"] * 3),
        ([500], {"cost": 45, "sensor": "board"}, ["widely"]),
        ([[100]] * 16, {"cost": 1.28 * 239}, []),
        ([[100]] * 16, {"cost": 1.32 * 239}, ["widely"]),
    ],
)
def test_the_weaker_a_fit_is_the_wider_the_search(searches, z_scores, keys, wanted):
    Case(z_scores, **keys).judged()
    assert searches == ["explore", *wanted]


@pytest.mark.parametrize("count", [2, None])
def test_the_last_windows_delays_spare_the_search_if_they_still_fit(searches, count):
    for moved, keys, is_spared in (
        (0.022, {}, True),
        (-0.025, {}, False),
        (0, {"cost": 25}, False),
        (0, {"equations": 6}, False),
    ):
        searches.clear()
        found = Case([20, 20], **keys).judged(DELAYS[:2] + np.array([0, moved]), count=count)
        assert found.delays == pytest.approx(2 * DELAYS[:2], abs=1e-4) and (searches == []) == is_spared
    assert (
        len(Case([20, 20]).judged(DELAYS[:1], count=count).delays)
        == len(Case([20, 20]).judged(DELAYS, count=count).delays)
        == 2
    )


@pytest.mark.parametrize("share", [-1.03, -0.97, 0.97, 1.03])
def test_part_of_a_period_is_trusted_where_it_confirms_the_last_window(share):
    case = Case([100, 80], sensor="board")
    found = case.judged(case.delays + np.array([0, share * RIVAL_SIGMAS * case.stds[1]]), whole=False)
    assert found.status == ("ok" if abs(share) < 1 else "insufficient")


def test_part_of_a_period_is_trusted_alone_only_with_no_noise():
    cases = Case([100], noise=0.0), Case([100]), Case([100], noise=0.0, sensor="board")
    assert [case.judged(whole=False).status for case in cases] == ["ok", "insufficient", "insufficient"]
    assert Case([100]).judged(DELAYS[:2], whole=False).status == "insufficient"
    assert Case([1]).judged(np.empty(0), whole=False, count=None).status == "insufficient"


def test_the_count_is_the_least_that_fits():
    silent = stats.chi2.isf(RISKS.misfit, 16)
    assert [len(Case([np.sqrt(share * silent)]).judged(count=None).delays) for share in SIDES] == [0, 1]
    assert [len(Case([100, -90, 80]).judged(count=None, most=most).delays) for most in (None, 2, 3, 20)] == [3, 0, 3, 3]
    assert [Case([100, -90, 80], equations=n).judged(count=None).status for n in (6, 7)] == ["misfit", "ok"]
    assert "no number of innovations" in Case([100], equations=2).judged(count=None).reason


@pytest.mark.parametrize(
    ("left", "main", "limit"),
    [
        (3, 250, stats.chi2.isf(RISKS.false_alarm, 2) + judge.FAINTEST_INNOVATION * 0.03**2 * 250**2),
        (15, 250, judge.EXPLAINS * 15),
        (30, 700, 30 / 6 * 2 * stats.f.isf(RISKS.rival, 2, 6)),
    ],
)
@pytest.mark.parametrize("share", [0.9, 1.1])
def test_a_further_innovation_must_explain_much_of_what_is_left(left, main, limit, share):
    found = Case([main, np.sqrt(share * limit)], left, 5, "dvs").judged(count=1)
    assert found.status == "ok" if share < 1 else "more than 1" in found.reason


@pytest.mark.parametrize(
    ("signals", "strays", "share", "sensor", "left_out"),
    [
        (25, 2, 1.1, "dvs", 2),
        (25, 2, 0.9, "dvs", 0),
        (25, 3, 1.1, "dvs", 0),
        (13, 1, 1.1, "dvs", 1),
        (12, 1, 1.1, "dvs", 0),
        (25, 1, 1.1, "board", 0),
    ],
)
@pytest.mark.parametrize("previous", [None, DELAYS[:1]])
def test_a_few_of_a_cameras_many_signals_may_be_left_out(signals, strays, share, sensor, left_out, previous):
    case = Case([[30]] * signals, sensor=sensor)
    spoilt = Case([30], share * judge.STRAY_EXCESS * stats.chi2.isf(RISKS.misfit, 14)).series.target
    case.series.target[:strays] = spoilt
    found = case.judged(previous)
    assert np.isnan(found.amplitudes[:, 0]).tolist() == [n < left_out for n in range(signals)]


def test_a_series_from_which_the_low_pass_was_undone_is_not_filtered_again():
    delays = [Case([100], is_deconvolved=undone).judged(cutoff=300.0).delays[0] for undone in (True, False)]
    assert delays == pytest.approx([0.4, 0.4 - 1 / (2 * np.pi * 300)], abs=1e-6)


def test_strays_are_left_out_at_the_last_windows_delays_before_they_can_mislead_the_search(searches):
    case = Case([[30]] * 25, sensor="dvs")
    case.series.target[0] = Case([0, 1000]).series.target
    found = case.judged(DELAYS[:1])
    assert found.delays == pytest.approx([0.4]) and np.isnan(found.amplitudes[0, 0]) and searches == []
