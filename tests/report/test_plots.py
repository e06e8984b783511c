"""What the pictures hold: the figures are caught as they are saved, and their artists are read."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from neurofri_hw.cli import one_source
from neurofri_hw.core.results import PeriodicSource, Result
from neurofri_hw.report.plots import plot_scan
from neurofri_hw.report.plots.rate import draw_rate
from neurofri_hw.report.rate_history import MOST_POINTS, RateHistory
from neurofri_hw.rig.load import amended, load_rig
from tests.needs import ROOT

RIGS = ROOT / "rigs"
FAN, MARKERS = load_rig(RIGS / "fan.toml"), load_rig(RIGS / "three-markers.toml")
RATE = "Rate against time"


@pytest.fixture
def figures(monkeypatch):
    saved, save = [], Figure.savefig

    def catching(figure, *arguments, **options):
        saved.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", catching)
    return saved


@pytest.fixture
def scanned(cli, saved, figures):
    """The axes of a rig's scan."""

    def scan(rig, duration=0.3):
        assert cli("scan", "emu:", "--rig", saved(rig), "--duration", duration, "--plot", "a.png").status == 0
        return figures[-1].axes[0]

    return scan


def titled(figure, title):
    return [axes for axes in figure.axes if axes.get_title("left") == title]


def map_in(axes):
    return axes.images[1].get_array().filled(np.nan)


def test_each_marker_has_the_colour_of_its_frequency_and_nothing_else_has_any(scanned):
    axes = scanned(MARKERS)
    hertz = map_in(axes)
    assert isinstance(axes.images[1].norm, LogNorm) and axes.images[1].colorbar.ax.get_ylabel() == "frequency (Hz)"
    for (x, y, width, height), rate in [((60, 50, 6, 6), 125), ((200, 80, 5, 5), 330), ((120, 190, 4, 4), 910)]:
        assert hertz[y : y + height, x : x + width] == pytest.approx(rate, rel=1e-3)
        hertz[y - 1 : y + height + 1, x - 1 : x + width + 1] = np.nan
    assert np.isnan(hertz).all() and len(axes.patches) == 3
    labels = [text.get_text().split() for text in axes.texts]
    assert sorted(round(float(words[1])) for words in labels) == [125, 330, 910]
    assert all(words[2] == "±" and words[4] == "Hz" for words in labels)


def test_a_fan_is_a_ring_of_one_colour(scanned):
    hertz = map_in(scanned(amended(FAN, emulator={"shot_rate": 0, "leak_rate": 0})))
    radii = np.hypot(*(np.indices(hertz.shape) - np.array([129.5, 172.5])[:, None, None]))
    assert hertz[(radii > 6) & (radii < 19)] == pytest.approx(160, rel=1e-3)
    assert np.isnan(hertz[(radii < 4) | (radii > 25)]).all()


def test_a_keyed_light_has_the_colour_of_its_bit_rate(scanned):
    rig = load_rig(RIGS / "serial-beacon.toml")
    axes = scanned(rig)
    assert np.nanmedian(map_in(axes)) == pytest.approx(rig.stimulus.bit_rate, rel=0.01)
    assert axes.texts[0].get_text().endswith("bit/s")


def test_a_boards_inputs_are_one_row(scanned):
    rig = load_rig(RIGS / "board-simo.toml")
    (row,) = map_in(scanned(rig, duration=2))
    assert np.nanmedian(row) == pytest.approx(1 / rig.signal.period, rel=0.01)


def test_with_nothing_found_only_the_activity_is_drawn(scanned):
    axes = scanned(amended(MARKERS, stimulus={"swing": 0.001}, emulator={"markers": None}))
    assert len(axes.images) == 1 and axes.images[0].get_array().any() and not axes.patches and not axes.texts


def test_labels_stay_inside_the_picture_and_off_each_other(figures, tmp_path):
    regions = [(0, 0, 100, 80), (0, 0, 100, 80), (96, 76, 4, 4), (40, 40, 2, 2), (43, 40, 2, 2)]
    sources = [PeriodicSource(region, 0.01, 10, period_std_s=1e-6) for region in regions]
    plot_scan(tmp_path / "a.png", "", np.ones((80, 100)), sources)
    axes = figures[0].axes[0]
    figures[0].draw_without_rendering()
    extents = [text.get_window_extent() for text in axes.texts]
    assert len(extents) == 5 and not any(one.overlaps(other) for one, other in combinations(extents, 2))
    assert all(axes.get_window_extent().contains(*corner) for one in extents for corner in one.corners())


def test_the_rate_of_a_fan_is_drawn_over_the_whole_run(cli, saved, figures, monkeypatch):
    monkeypatch.setattr(one_source, "PLOTTED_WINDOWS", 10)
    assert (
        cli("decode", "emu:", "--rig", saved(amended(FAN, emulator={"speed_up": 0.1})), "--plot", "a.png").status == 0
    )
    (axes,) = titled(figures[0], RATE)
    times, hertz = axes.lines[0].get_data()
    assert times[0] < 0.03 and times[-1] > 0.48 and hertz[5:] == pytest.approx(160 * (1 + 0.1 * times[5:]), abs=0.05)
    assert 158 < axes.get_ylim()[0] < 160.5 and 167.5 < axes.get_ylim()[1] < 170
    (speed,) = axes.child_axes
    assert speed.get_ylim() == pytest.approx(np.multiply(axes.get_ylim(), 60 / 7))


def test_all_draws_every_source(cli, figures):
    cli("record", "emu:", "--rig", RIGS / "three-markers.toml", "--duration", 0.3, "-o", "a.aedat4")
    assert cli("decode", "a.aedat4", "--all", "--plot", "a.png").status == 0
    rates = titled(figures[0], RATE)
    assert sorted(axes.lines[0].get_ydata()[-1] for axes in rates) == pytest.approx([125, 330, 910], rel=1e-3)
    assert len({row.get_suptitle() for row in figures[0].subfigs}) == 3
    assert len({axes.get_xlim() for axes in rates}) == 1


@pytest.mark.parametrize("name", ["serial-beacon", "triggered-echoes"])
def test_what_does_not_repeat_has_no_rate(cli, figures, name):
    assert cli("decode", "emu:", "--rig", RIGS / f"{name}.toml", "--plot", "a.png").status == 0
    assert len(figures[0].axes) == 3 and not titled(figures[0], RATE)


def history_of(delays, noise=1e-6):
    """Of windows of 10 ms, with one innovation in each."""
    history, random = RateHistory(), np.random.default_rng(0)
    for n, delay in enumerate(delays + noise * random.standard_normal(len(delays))):
        history.add(Result(n, 0.01 * n, 0.01, "ok", "", [delay], [noise], [[1.0]], [[0.1]], 100, None, False))
    return history


def drawn(history):
    draw_rate(axes := Figure().subplots(), history, 0.0, history.end_s)
    return axes


def test_a_long_run_is_thinned_evenly_and_keeps_its_break():
    count = 3 * MOST_POINTS
    history = history_of(np.where(np.arange(count) < count // 3, 0.002, 0.006))
    assert MOST_POINTS / 2 <= len(history.points) <= MOST_POINTS + 1
    axes = drawn(history)
    times = axes.lines[0].get_xdata()
    (gap,) = np.flatnonzero(np.isnan(times))
    assert times[[0, gap - 1, gap + 1, -1]] == pytest.approx([0, 20, 20, 60], abs=0.1)
    assert np.nanmax(np.diff(times)) < 0.05 and len(axes.collections[0].get_paths()) == 2


def test_the_band_is_95_percent_and_its_wide_start_does_not_set_the_axis():
    history = history_of(np.full(200, 0.002))
    axes, first, last = drawn(history), history.points[0], history.points[-1]
    corners = axes.collections[0].get_paths()[0].vertices
    assert np.ptp(corners[corners[:, 0] == last.time_s, 1]) == pytest.approx(2 * 1.96 * last.std)
    low, high = axes.get_ylim()
    assert low < 100 < high and high - low < first.std


def test_delays_at_random_have_no_rate():
    assert not history_of(np.random.default_rng(1).uniform(0.001, 0.009, 300)).points
