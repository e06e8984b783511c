"""A repeating signal's innovations over a run, in constant memory: their rate, their places and their scatter."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from neurofri_hw.core.results import Result
from neurofri_hw.fri.inference.clock import FINEST, REMEMBERED, Clock
from neurofri_hw.fri.inference.following import FIRST, IN_STEP, LEAST_VARIANCE, MISSED, Follower, Tick
from neurofri_hw.fri.inference.rate import FEWEST_FOR_DRIFT, Rate, Stretch
from neurofri_hw.report.means import RunningMeans

BLOCK = 256  # windows that wait to be followed, and added to the sums, in one call
# A signal repeats if this share of its windows has one count, and they scatter by less than this share of a spacing.
USUAL_COUNT, STEADY = 0.7, 0.05
PERIOD_ERROR, MOST_SLIDE = 0.01, 0.05  # of a period: how far off a rig's may be, if a window's delays slide no more
SETTLING = 4  # ticks, after which a clock knows its period even if its first tick was poor
MOST_STRETCHES = 32  # the longest are kept
LOOSEST = 0.05  # of a rate; with a larger error it is not given
AGREE = 3.0  # standard deviations; a stretch whose rate is so near to the longest one's is averaged with it


def follower_from(first: Result) -> Follower:
    error = min(PERIOD_ERROR, MOST_SLIDE / first.folds)
    return Follower(Clock(first.period_s, error * first.period_s, every=first.folds))


def _middle(result: Result, origin: float) -> float:
    """The start of the window's middle period, which folded delays count from."""
    return result.start_s - origin + (result.folds - 1) // 2 * result.period_s


def tick_of(follower: Follower, result: Result, origin: float) -> Tick | None:
    middle = _middle(result, origin)
    noises = result.delay_noise_s or result.delay_std_s
    return follower.follow([middle + delay for delay in result.delays_s], [noise**2 for noise in noises])


class _TickScatter:
    """The variance of the ticks about the clock, with each tick weighted by its precision."""

    def __init__(self) -> None:
        self._remembered = np.zeros(2)  # the sums of 1 and of the precisions, fading as the clock's own sums do
        self._precision = self._weighted = 0.0

    def add(self, clock: Clock, variances: np.ndarray) -> None:
        """Takes the stated variances of the ticks that the clock has had since the last call."""
        precisions = 1 / np.maximum(variances, (FINEST * clock.period) ** 2)
        fading = (1 - 1 / REMEMBERED) ** np.arange(len(variances), -1, -1)
        self._remembered = fading[0] * self._remembered + [fading[1:].sum(), fading[1:] @ precisions]
        scatter, usual = clock.scatter, self._remembered[0] / self._remembered[1]
        self._weighted += precisions.sum() * scatter.jitter * min(scatter.dof, 1) * usual
        self._precision += precisions.sum()

    @property
    def variance(self) -> float:
        return self._weighted / self._precision if self._precision else 0.0


class Steadiness:
    """Of windows with one count. Where the signal need not repeat, its delays are taken from each window's start."""

    def __init__(self, first: Result, repeats: bool) -> None:
        self.count, self.period, self.windows, self.in_step = len(first.delays_s), first.period_s, 0, 0
        self._origin, self._follower = first.start_s, follower_from(first) if repeats else None
        self._learned, self._counted = first.learned, first.counted
        self._stretches: list[Stretch] = []
        self._waiting = np.empty((BLOCK, 1 + 5 * self.count))  # where a window's delays count from, then five fields
        self._filled = 0  # rows of it
        self._first: np.ndarray | None = None  # the first row, which the others are taken from
        self._delays, self._lags, self._distances, self._amplitudes = (RunningMeans(self.count) for _ in range(4))
        self._taken, self._tick_scatter = 0, _TickScatter()
        self._shares = np.zeros(self.count)  # of each innovation, in what they have in common

    def add(self, result: Result) -> None:
        stds, amplitudes = result.delay_std_s, result.amplitudes[0]
        # A count's error grows with the count, so weighting by it would draw the mean down.
        errors = result.amplitude_std[0] if result.amplitude_std and not self._counted else [0.0] * self.count
        middle = _middle(result, self._origin)
        self._add_rows([[middle, *result.delays_s, *(result.delay_noise_s or stds), *stds, *amplitudes, *errors]])

    def add_columns(self, columns: dict[str, np.ndarray]) -> None:
        """The same for those of a `ResultBlock`."""
        delays = (columns[name] for name in ("delays_s", "delay_noise_s", "delay_std_s"))
        amplitudes, errors = columns["amplitudes"][:, 0], columns["amplitude_std"][:, 0] * (not self._counted)
        self._add_rows(np.column_stack((columns["start_s"] - self._origin, *delays, amplitudes, errors)))

    def _add_rows(self, rows: Any) -> None:
        """They are always folded in by `BLOCK`, so that it makes no difference how they came."""
        self.windows += len(rows)
        while count := min(len(rows), BLOCK - self._filled):
            self._waiting[self._filled : self._filled + count], rows = rows[:count], rows[count:]
            self._filled += count
            if self._filled == BLOCK:
                self._fold()

    def _followed(self, middles: np.ndarray, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The windows that keep step, and their ticks' variances.

        Each has a row of lags above its fields, and its innovations in one order.
        """
        delays, noises, _, amplitudes, _ = fields.transpose(1, 0, 2)
        if self._follower is None:
            self.in_step += len(fields)
            return np.concatenate((delays[:, None] / self.period, fields), axis=1), np.zeros(len(fields))
        ticks, _ = self._follower.follow_all(middles[:, None] + delays, noises**2)
        seen = ticks["outcome"] != MISSED
        self.in_step += int(np.count_nonzero(ticks["outcome"] == IN_STEP)) + (not self._taken)
        sizes = np.log(np.abs(np.where(np.nan_to_num(amplitudes[:, 0]), amplitudes[:, 0], 1.0))) * self._learned
        counted = (ticks[name][seen].tolist() for name in ("outcome", "number", "time", "variance"))
        for outcome, number, time, variance, size in zip(*counted, sizes[seen].tolist()):
            if outcome == FIRST:
                self._begin_a_stretch(number, time)
            self._stretches[-1].add(number, time, variance, size)
        orders = (np.arange(self.count) + ticks["turn"][:, None]) % self.count
        ticks, fields = ticks[seen], np.take_along_axis(fields, orders[:, None], axis=2)[seen]
        lags = ((middles[seen] - ticks["time"])[:, None] + fields[:, 0]) / _settled_periods(ticks)[:, None]
        return np.concatenate((lags[:, None], fields), axis=1), ticks["variance"]

    def _begin_a_stretch(self, number: int, time: float) -> None:
        if len(self._stretches) >= MOST_STRETCHES:
            self._stretches.remove(min(self._stretches, key=lambda stretch: stretch.ticks))
        self._stretches.append(Stretch(number, time))

    def _fold(self) -> None:
        if not self._filled:
            return
        waiting, self._filled = self._waiting[: self._filled], 0
        rows, tick_variances = self._followed(waiting[:, 0], waiting[:, 1:].reshape(-1, 5, self.count))
        if not len(rows):
            return
        self._first = rows[0] if self._first is None else self._first
        lags, delays, _, _, amplitudes, _ = rows.transpose(1, 0, 2)
        _, _, noises, variances, _, amplitude_variances = rows.transpose(1, 0, 2) ** 2
        lags = ((lags - self._first[0] + 0.5) % 1 - 0.5) * self.period
        around = (delays - self._first[1] + self.period / 2) % self.period - self.period / 2
        self._delays.add(around, noises, variances)
        self._add_lags(lags, noises, variances)
        self._distances.add(_of_the_next(lags) - lags, *(_of_the_next(one) + one for one in (noises, variances)))
        self._amplitudes.add(amplitudes, amplitude_variances, amplitude_variances)
        if self._follower:
            self._tick_scatter.add(self._follower.clock, tick_variances)
        self._taken += len(rows)

    def _add_lags(self, lags: np.ndarray, noises: np.ndarray, variances: np.ndarray) -> None:
        """Each less what its window's innovations have in common, since the clock's scatter holds that."""
        if self._follower and not self._taken:
            precisions = 1 / np.maximum(np.median(noises, axis=0), LEAST_VARIANCE)
            self._shares = precisions / precisions.sum()
        # Through the common part, one poor innovation spoils the lags of the others too.
        shared = (noises @ self._shares**2)[:, None]
        self._lags.add(lags - (lags @ self._shares)[:, None], noises + shared, variances + shared)

    def facts(self) -> dict[str, Any]:
        self._fold()
        assert self._first is not None
        rates, shows_a_scatter = self._rates(), self._taken > 2
        period = 1 / rates["rate_hz"] if rates else self.period
        skew = period / self.period  # lags were turned into seconds with the first window's period
        delays, amplitudes, apart = self._delays.mean(), self._amplitudes.mean(), self._distances.mean()
        # What all innovations share is the scatter about the clock.
        scatters = np.sqrt((skew * self._lags.mean().scatter) ** 2 + self._tick_scatter.variance)
        innovations = [
            {
                "delay_s": float((self._first[1, k] + delays.value[k]) % self.period),
                "scatter_s": float(scatters[k]) if shows_a_scatter else None,
                "noise_s": float(delays.noise[k]),
                "std_s": float(delays.stated_std[k]),
                "amplitude": float(amplitudes.value[k]),
            }
            for k in range(self.count)
        ]
        lengths = ((_of_the_next(self._first[0]) - self._first[0]) * period + skew * apart.value) % period
        # A distance is measured in periods, so it shares the error of the rate.
        stds = np.hypot(apart.std, lengths * period * rates.get("rate_std_hz", 0.0))
        distances = [
            {
                "from": k,
                "to": (k + 1) % self.count,
                "distance_s": float(lengths[k]),
                "std_s": float(stds[k]),
                "scatter_s": float(skew * apart.scatter[k]) if shows_a_scatter else None,
            }
            for k in range(self.count - (not rates or self.count < 2))
        ]
        return {"innovations": innovations, "distances": distances} | rates

    def _rates(self) -> dict[str, Any]:
        rates = [(stretch, stretch.rate()) for stretch in self._stretches]
        measured = [(stretch, rate) for stretch, rate in rates if rate and rate.std < LOOSEST * rate.hertz]
        if not measured:
            return {}
        longest, its = max(measured, key=lambda pair: pair[0].ticks)
        hertz, std = _averaged([rate for _, rate in measured], its)
        stretches = [
            {"from_s": self._origin + one.begin, "to_s": self._origin + one.end}
            | {"rate_hz": rate.hertz, "rate_std_hz": rate.std}
            for one, rate in measured
        ]
        facts: dict[str, Any] = {"rate_hz": hertz, "rate_std_hz": std, "stretches": stretches}
        if np.isfinite(its.drift_std):
            ppm = 1e6 * (longest.end - longest.begin) / its.hertz
            facts |= {"drift_ppm": ppm * its.drift, "drift_std_ppm": ppm * its.drift_std}
        return facts


def _settled_periods(ticks: np.ndarray) -> np.ndarray:
    """The clock's period at each tick. While it is still being learned, that of a little later is far better."""
    ahead = np.minimum(np.arange(len(ticks)) + SETTLING, len(ticks) - 1)
    later = ticks[ahead]
    carried_back = later["period"] - later["drift"] * (later["number"] - ticks["number"])
    restarts = np.cumsum(ticks["outcome"] == FIRST)
    is_better = (2 * later["period_std"] < ticks["period_std"]) & (restarts[ahead] == restarts)
    return np.where(is_better, carried_back, ticks["period"])


def _of_the_next(values: np.ndarray) -> np.ndarray:
    """For each innovation, the value of the one that follows it round the period."""
    return np.roll(values, -1, axis=-1)


def _averaged(rates: list[Rate], leading: Rate) -> tuple[float, float]:
    """Those that agree with the leading one. The error grows by Birge's ratio if they agree only barely."""
    agreeing = [one[:2] for one in rates if abs(one.hertz - leading.hertz) <= AGREE * np.hypot(one.std, leading.std)]
    values, stds = np.transpose(agreeing)
    weights = stds**-2.0
    mean = float(weights @ values / weights.sum())
    birge = max(float(weights @ (values - mean) ** 2) / max(len(values) - 1, 1), 1)
    return mean, float(np.sqrt(birge / weights.sum()))


def about_their_means(results: Sequence[Result]) -> tuple[list[Result], np.ndarray, np.ndarray] | None:
    """The windows of the usual count, each delay less its stretch's trend, and its noise. None unless they repeat."""
    found = [result for result in results if result.delays_s]
    counts = Counter(len(result.delays_s) for result in found).most_common(1)
    if not counts or counts[0][1] < max(USUAL_COUNT * len(found), 2):
        return None
    found = [result for result in found if len(result.delays_s) == counts[0][0]]
    follower = follower_from(found[0])
    followed = [(result, tick) for result in found if (tick := tick_of(follower, result, found[0].start_s))]
    if sum(not tick.is_first for _, tick in followed) < USUAL_COUNT * (len(found) - 1):
        return None
    found, ticks = [result for result, _ in followed], [tick for _, tick in followed]
    times, late = np.array([(tick.time, -tick.number) for tick in ticks]).T
    noises = np.array([[(r.delay_noise_s or r.delay_std_s)[k] for k in tick.order] for r, tick in followed])
    tick_variances = np.array([tick.variance for tick in ticks])
    roots = np.sqrt(_weights(tick_variances))
    for stretch in np.split(np.arange(len(ticks)), [n for n, tick in enumerate(ticks) if n and tick.is_first]):
        terms = min(3 if len(stretch) >= FEWEST_FOR_DRIFT else 2, len(stretch))
        powers = np.vander(times[stretch] - times[stretch].mean(), terms)
        late[stretch] -= powers @ np.linalg.lstsq(roots[stretch, None] * powers, (roots * late)[stretch])[0]
    lags = (np.array([tick.lags for tick in ticks]) - ticks[0].lags + 0.5) % 1 - 0.5
    means = np.average(lags, axis=0, weights=_weights(noises**2 + tick_variances[:, None]))
    return found, follower.clock.period * (late[:, None] + lags - means), noises


def _weights(variances: np.ndarray) -> np.ndarray:
    """Inverse variances, up to that of the median window, since the source's own jitter is not in them."""
    usual = np.maximum(np.median(variances, axis=0), LEAST_VARIANCE)
    return usual / np.maximum(variances, usual)
