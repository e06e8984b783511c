"""The README's picture of the four demos: python -m tests.uses docs/uses.png"""

import sys
from itertools import pairwise

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from neurofri_hw import open_source, summarise
from neurofri_hw.bench.demos import USES
from neurofri_hw.report.plots.style import FIT, FOUND, OFF, ON, Z95
from neurofri_hw.report.rate_history import RateHistory
from neurofri_hw.report.text import measured
from neurofri_hw.rig import examples

SIZE, DPI = (9, 5.6), 150  # in inches: at 900 pixels wide, the text is about 15 pixels high
STYLE = {"font.size": 10.5, "axes.spines.top": False, "axes.spines.right": False}
GREEN, DOTS = FOUND[0], {"linewidths": 0}


def events_of(name, begin, end):
    """The rig's events between these times: seconds from the first, x, y and polarity."""
    with open_source("emu:", examples.folder() / f"{name}.toml", duration=end) as camera:
        t, x, y, on = np.hstack([[one.t / camera.info.ticks_per_second, one.x, one.y, one.on] for one in camera])
    kept = t >= begin
    return t[kept] - begin, x[kept], y[kept], on[kept] > 0


def raster(axes, name, begin, end, region, size):
    """A row for each pixel of the region, from 0 to 1."""
    (t, x, y, on), (left, top, side) = events_of(name, begin, end), region
    inside = (x >= left) & (x < left + side) & (y >= top) & (y < top + side)
    rows = ((y - top) * side + x - left) / side**2
    for mine, colour, label in ((on, ON, "ON events"), (~on, OFF, "OFF events")):
        axes.scatter(1e3 * t[inside & mine], rows[inside & mine], size, colour, label=label, **DOTS)
    axes.set(xlim=(0, 1e3 * (end - begin)), ylim=(-0.05, 1.75), yticks=[], xlabel="time (ms)")
    axes.set_ylabel("pixels", y=0.3)


def head(axes, use, finding):
    axes.set_title(use, loc="left", fontweight="bold", fontsize="large", pad=21)
    axes.annotate(finding, (0, 1), (0, 7), xycoords="axes fraction", textcoords="offset points")


def said(figure):
    return measured(figure.value, figure.std).replace("+-", "±")


def lamp(axes):
    draw, (rate, _), _ = USES["lamp"].run(None, False)
    shown = draw.results[10:14]
    begin, end = shown[0].start_s, shown[-1].start_s
    raster(axes, "pwm-lamp", begin, end, (167, 124, 6), 7)
    edges = [(r.start_s + delay - begin, a > 0) for r in shown for delay, a in zip(r.delays_s, r.amplitudes[0])]
    times, lit = np.transpose([(0, not edges[0][1]), *edges])
    axes.step(1e3 * times, 1.15 + 0.25 * lit, where="post", color=GREEN, label="recovered")
    tight = {"borderpad": 0, "handlelength": 1, "handletextpad": 0.3, "columnspacing": 1}
    axes.legend(loc="upper center", ncols=3, frameon=False, markerscale=2.5, **tight)
    duty = summarise(draw.results).lights[0]["duty"]
    head(axes, "Time a lamp's edges", f"{said(rate)} Hz, with a duty of {100 * duty:.1f} %")


def beacon(axes):
    draw, (rate,), _ = USES["beacon"].run(None, False)
    windows = [one for one in draw.results if one.bits]
    bits = "".join(one.bits for one in windows)
    starts = np.concatenate([one.start_s + one.first_bit_s + one.bit_s * np.arange(len(one.bits)) for one in windows])
    word = "Sparse"
    frames = "".join(f"0{f'{ord(letter):08b}'[::-1]}1" for letter in word)
    first = bits.index(frames) - 1
    borders = starts[first : first + len(frames) + 2]
    raster(axes, "serial-beacon", borders[0], borders[-1], (169, 126, 4), 2.5)
    lit, times = np.array([*bits[first : first + len(borders) - 1]], int), 1e3 * (borders - borders[0])
    axes.stairs(1.15 + 0.25 * lit, times, baseline=None, color=GREEN, linewidth=1.5)
    for letter, middle in zip(word, times[6::10]):
        axes.text(middle, 1.52, letter, ha="center", fontsize="x-large", family="monospace")
    head(axes, "Read an LED's message", f"{said(rate)} bit/s, and the text")


def fan(axes):
    draw, (_, speed), _ = USES["fan"].run(None, False)
    rates = RateHistory()
    for result in draw.results:
        rates.add(result)
    times, hertz, stds, _ = np.transpose(rates.points)
    per_hertz = 60 / rates.blades
    axes.plot(times, per_hertz * hertz, color=GREEN)
    band = per_hertz * (hertz - Z95 * stds), per_hertz * (hertz + Z95 * stds)
    axes.fill_between(times, *band, color=GREEN, alpha=0.25, linewidth=0, label="95 % interval")
    axes.axhline(speed.truth, color=FIT, linestyle=":", linewidth=1, label="truth")
    axes.set(xlim=(0, 0.5), ylim=(speed.truth - 0.035, speed.truth + 0.085), xlabel="time (s)", ylabel="rev/min")
    axes.ticklabel_format(useOffset=False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.45, 1), frameon=False, borderpad=0, handlelength=1)
    _, x, y, on = events_of("fan", 0.05, 0.0515)
    picture = axes.inset_axes((0.66, 0.38, 0.36, 0.64), xlim=(152, 193), ylim=(109, 150), aspect="equal")
    picture.scatter(x, y, 4, np.where(on, ON, OFF), marker="s", **DOTS)
    picture.set_axis_off()
    head(axes, "Measure a fan's speed", f"{said(speed)} revolutions a minute")


def echoes(axes):
    draw, (*_, thickness), _ = USES["echoes"].run(None, False)
    trace = draw.trace
    axes.scatter(1e6 * trace.times, trace.levels, 5, np.where(trace.on, ON, OFF), zorder=3, **DOTS)
    axes.plot(1e6 * trace.fit_times, trace.fit, color=GREEN, linewidth=1)
    delays = 1e6 * np.array(trace.result.delays_s)
    for earlier, later in pairwise(delays):
        axes.annotate("", (earlier + 0.1, 0.75), (later, 0.75), arrowprops={"arrowstyle": "<->", "color": FIT})
        axes.text((earlier + later) / 2, 0.85, f"{later - earlier:.3f} µs", ha="center")
    axes.set(xlim=(1, 11), ylim=(-0.85, 1.15), xlabel="time (µs)", ylabel="signal")
    head(axes, "Time ultrasound echoes", f"a steel plate is {said(thickness)} mm thick")


def draw(path):
    with rc_context(STYLE):
        figure = Figure(figsize=SIZE, layout="constrained")
        figure.get_layout_engine().set(hspace=0.08, wspace=0.05)
        for panel, axes in zip((lamp, beacon, fan, echoes), figure.subplots(2, 2).flat):
            panel(axes)
        figure.supxlabel("All four are emulated.", x=0.995, ha="right", fontsize="small", color="0.35")
        figure.savefig(path, dpi=DPI)


if __name__ == "__main__":
    draw(sys.argv[1])
