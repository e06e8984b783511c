"""What a run comes to: how many windows were ok, how steady the light is, and how far apart its innovations are."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from copy import deepcopy
from math import inf, sqrt
from textwrap import fill
from typing import Any

import numpy as np

from neurofri_hw.core.results import Result, ResultBlock
from neurofri_hw.report.formats import WIDTH
from neurofri_hw.report.message import Transcript, lines_of
from neurofri_hw.report.steadiness import STEADY, USUAL_COUNT, Steadiness
from neurofri_hw.report.text import aligned, measured, printable, tally_text, time_text, time_unit

MOST_REASONS, MOST_COUNTS, MOST_LISTED = 32, 8, 12
IN_STEP = 0.6  # of the windows of a signal that repeats are where a clock expects them
MOST_STRETCHES = 6
SCALE = (
    "An amplitude is a lit pixel's events times its threshold. A pixel misses part of a fast step, "
    "so the light's own steps may be several times larger."
)
_OF_A_RATE = ("rate_hz", "rate_std_hz", "drift_ppm", "drift_std_ppm", "rpm", "rpm_std")


class _Light:
    def __init__(self) -> None:
        self.statuses = Counter[str]()
        self._reasons: dict[str, Counter[str]] = defaultdict(Counter)
        self._examples: dict[str, str] = {}
        self._followers: dict[int, Steadiness] = {}
        self._with_innovations = self._innovations = self._intervals = 0
        self._sum = self._squares = 0.0
        self._shortest = inf
        self._last: tuple[float, float] | None = None
        self._unexplained, self._repeats, self._counted = 0, True, False
        self._blades: int | None = None
        self._transcript = Transcript()

    def add(self, result: Result, repeats: bool) -> None:
        # The first window of a signal that does not repeat is followed too: each trigger may bring the same echoes.
        follow, self._repeats = repeats or not self.statuses["ok"], repeats
        self.statuses[result.status] += 1
        self._unexplained += len(result.unexplained_s)
        self._transcript.add(result)
        follow &= result.bits is None
        if not result.ok:
            kind, kinds = re.sub(r"[-\d.e]*\d", "", result.reason), self._reasons[result.status]
            if kind in kinds or len(kinds) < MOST_REASONS:
                kinds[kind], self._examples[kind] = kinds[kind] + 1, result.reason
            self._last = None  # an innovation may be missing here
        if not (count := len(result.delays_s)):
            return
        self._counted, self._blades = result.counted, result.blades
        self._with_innovations, self._innovations = self._with_innovations + 1, self._innovations + count
        if follow and count not in self._followers and len(self._followers) < MOST_COUNTS:
            self._followers[count] = Steadiness(result, repeats)
        if count in self._followers:
            self._followers[count].add(result)
        self._add_intervals(result)

    def _add_intervals(self, result: Result) -> None:
        earlier = inf if self._last is None else self._last[0] - result.start_s + self._last[1]
        for delay in result.delays_s:
            if (interval := delay - earlier) > 0:
                self._intervals += 1
                self._sum += interval
                self._squares += interval * interval
                if interval < self._shortest:
                    self._shortest = interval
            earlier = delay
        self._last = result.start_s, earlier

    def add_columns(self, columns: dict[str, np.ndarray]) -> None:
        """Of results that are like the one added last."""
        starts, delays = columns["start_s"], columns["delays_s"]
        windows, count = delays.shape
        self.statuses["ok"] += windows
        self._with_innovations, self._innovations = self._with_innovations + windows, self._innovations + delays.size
        if count in self._followers:
            self._followers[count].add_columns(columns)
        assert self._last is not None
        before = np.append(self._last[1], delays[:-1, -1]) - np.diff(starts, prepend=self._last[0])
        intervals = np.diff(delays, prepend=before[:, None])
        intervals = intervals[intervals > 0]
        self._intervals += len(intervals)
        self._sum += float(intervals.sum())
        self._squares += float(intervals @ intervals)
        self._shortest = float(intervals.min(initial=self._shortest))
        self._last = float(starts[-1]), float(delays[-1, -1])

    def facts(self, steps: bool) -> dict[str, Any]:
        reasons = {status: self._examples[kinds.most_common(1)[0][0]] for status, kinds in self._reasons.items()}
        facts: dict[str, Any] = {
            "statuses": dict(self.statuses.most_common()),
            "reasons": reasons,
            "found": self._innovations,
            "unexplained": self._unexplained,
        }
        facts |= dict.fromkeys((*_OF_A_RATE, "on_time_s", "duty", "intervals"))
        facts |= {
            "stretches": [],
            "innovations": [],
            "distances": [],
            "counted": self._counted,
        } | self._transcript.facts()
        usual = max(self._followers.values(), key=lambda one: one.windows, default=None)
        if usual and usual.windows >= USUAL_COUNT * self._with_innovations:
            usual = deepcopy(usual)  # its facts fold in the waiting windows, which must not change what comes later
            steady = usual.facts()
            if self._blades and "rate_hz" in steady:
                per_hertz = 60 / self._blades
                steady |= {"rpm": per_hertz * steady["rate_hz"], "rpm_std": per_hertz * steady["rate_std_hz"]}
            if self._is_steady(usual, steady["innovations"]):
                return facts | steady | (_lamp(steady) if steps else {})
        if self._intervals:
            mean = self._sum / self._intervals
            scatter = sqrt(max(self._squares / self._intervals - mean**2, 0))
            facts["intervals"] = {"mean_s": mean, "scatter_s": scatter, "shortest_s": self._shortest}
        return facts

    def _is_steady(self, follower: Steadiness, innovations: list[dict[str, Any]]) -> bool:
        """Whether the windows hold the same innovations. If they need not, it takes a scatter to show that."""
        if not self._repeats and follower.windows > 1 and any(one["scatter_s"] is None for one in innovations):
            return False
        if follower.in_step < IN_STEP * follower.windows:
            return False
        slack = STEADY * follower.period / follower.count
        return all((one["scatter_s"] or 0) < max(slack, 3 * one["std_s"]) for one in innovations)


def _lamp(facts: dict[str, Any]) -> dict[str, float]:
    rising = [one["amplitude"] > 0 for one in facts["innovations"]]
    if sorted(rising) != [False, True] or "rate_hz" not in facts:
        return {}
    on_time = facts["distances"][rising.index(True)]["distance_s"]
    return {"on_time_s": on_time, "duty": on_time * facts["rate_hz"]}


class Summary:
    """Takes results one by one, in memory that does not grow. `str` of it is what `neurofri decode` ends with."""

    def __init__(self) -> None:
        self._lights: dict[tuple[int, tuple[int, ...]], _Light] = defaultdict(_Light)

    def add(self, result: Result, *, steps: bool = True, repeats: bool = True) -> None:
        """Take one more window.

        Args:
            result: From `decode`.
            steps: Whether a rise and a fall may be a lamp's edges.
            repeats: Whether the signal may repeat. If so, the results decide.
        """
        self._steps = steps
        self._light_of(result).add(result, repeats and result.repeats)

    def _light_of(self, result: Result) -> _Light:
        return self._lights[result.source, tuple(result.region or ())]

    @property
    def lights(self) -> list[dict[str, Any]]:
        """A dict for each light, with the keys that docs/results.md lists."""
        return [
            {"region": list(region) or None} | light.facts(self._steps) for (_, region), light in self._lights.items()
        ]

    def __str__(self) -> str:
        return "\n".join(line for light in self.lights for line in _lines(light))

    def __repr__(self) -> str:
        """A notebook and the interactive prompt show this."""
        return str(self) or "Windows: none"


class BlockSummary(Summary):
    """The commands' own summary, which also takes a fast light's results by the block."""

    def add_the_rest(self, block: ResultBlock) -> None:
        """All but its first result, which `add` has just taken."""
        self._light_of(block.first).add_columns({name: column[1:] for name, column in block.columns.items()})


def summarise(results: Iterable[Result]) -> Summary:
    """The summary of a run.

    Args:
        results: From `decode`.
    """
    summary = Summary()
    for result in results:
        summary.add(result)
    return summary


def _stretch_lines(stretches: list[dict[str, float]]) -> list[str]:
    if len(stretches) < 2:
        return []
    origin = stretches[0]["from_s"]
    longest = sorted(stretches, key=lambda one: one["from_s"] - one["to_s"])[:MOST_STRETCHES]
    lines = ["The signal jumped or paused, so its cycles were counted in stretches:"]
    for one in (one for one in stretches if one in longest):
        rate = measured(one["rate_hz"], one["rate_std_hz"])
        lines.append(f"  {one['from_s'] - origin:.4g} to {one['to_s'] - origin:.4g} s: {rate} Hz")
    return lines


def _lines(light: dict[str, Any]) -> list[str]:
    counts = tally_text(light["statuses"].items())
    lines = [f"The light in {light['region']}"] * bool(light["region"]) + [f"Windows: {counts}"]
    lines += [f"Mostly {status} because {printable(reason)}" for status, reason in light["reasons"].items()]
    if light["unexplained"] and not light["bits"]:
        lines.append(f"Waves that are not explained: {light['unexplained']}")
    if light["rate_hz"]:
        drift = measured(light["drift_ppm"], light["drift_std_ppm"])
        drifting = f", drifting by {drift} ppm over the run" * (light["drift_ppm"] is not None)
        lines.append(f"Rate: {measured(light['rate_hz'], light['rate_std_hz'])} Hz{drifting}")
    if light["rpm"]:
        lines.append(f"Speed: {measured(light['rpm'], light['rpm_std'])} revolutions a minute")
    lines += _stretch_lines(light["stretches"])
    if light["duty"]:
        lines.append(f"On for {time_text(light['on_time_s'], 5)}: a duty of {100 * light['duty']:.2f} %")
    if intervals := light["intervals"]:
        mean, scatter, shortest = map(time_text, intervals.values())
        lines.append(f"Innovations: {light['found']}, {mean} apart on average (scatter {scatter}, shortest {shortest})")
    lines += [SCALE] * light["counted"]
    lines = [fill(line, WIDTH, subsequent_indent="  ") for line in lines] + lines_of(light, WIDTH)
    if not (innovations := light["innovations"]):
        return lines
    size, unit = time_unit(max(one["delay_s"] for one in innovations))
    rows = [("", "mean delay", "scatter", "noise", "amplitude", "to the next")]
    for k, one in enumerate(innovations[:MOST_LISTED]):
        scatter = "-" if one["scatter_s"] is None else time_text(one["scatter_s"], 2)
        apart = "".join(
            f"{measured(d['distance_s'] / size, d['std_s'] / size)} {unit}" for d in light["distances"][k : k + 1]
        )
        rows.append(
            (
                str(k),
                f"{one['delay_s'] / size:.6g} {unit}",
                scatter,
                time_text(one["noise_s"], 2),
                f"{one['amplitude']:.3g}",
                apart,
            )
        )
    return [*lines, aligned(rows), *[f"and {len(innovations) - MOST_LISTED} more"] * (len(innovations) > MOST_LISTED)]
