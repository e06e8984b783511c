"""Error against the Cramer-Rao bound, and whether the error bars and the status can be trusted."""

import functools
import itertools
import shutil
import sys

import numpy as np

from neurofri_hw import fri
from neurofri_hw.scanning.search import Search
from tests import echoes, lights, messages, rooms, rotors
from tests.benchmarks.common import Row
from tests.draws import M, emulator_trial, level_noise_trial, noisy_levels, random_signal, rig_for
from tests.needs import CASES, ROOT

NOISES = (0.02, 0.2, 0.5)
ROW_TIMES = 0.0, 2e-6


def trust(tally):
    held = f"{tally.coverage:.1%} of delays and {tally.amplitude_coverage:.1%} of amplitudes"
    return f"{tally.ok_share:.1%} ok; intervals hold {held}; {tally.wild} of {tally.windows} wild"


def plot(errors, path):
    from matplotlib.figure import Figure

    figure = Figure((6, 3.8), layout="constrained")
    axes, (ours, paper, bound) = figure.subplots(), np.transpose(errors)
    axes.loglog(NOISES, paper, "s-", color="tab:orange", label="Algorithm 1 (--method paper)")
    axes.loglog(NOISES, ours, "o-", color="tab:blue", label="--method auto")
    axes.loglog(NOISES, bound, "--", color="black", label="Cramér-Rao bound")
    axes.set(xlabel="noise on each level, in thresholds", ylabel="RMS delay error, in periods")
    axes.set_xticks(NOISES, map(str, NOISES))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def accuracy(folder):
    draws, errors = 100 if "--quick" in sys.argv else 1000, []
    for noise in NOISES:
        tally, ours, paper, bound = level_noise_trial(noise, draws)
        errors.append((ours, paper, bound))
        others = (level_noise_trial(noise, draws, seed) for seed in range(1, 5))
        again = ", ".join(f"{trial[1] / trial[3]:.2f}" for trial in others)
        ratios = f"RMS error {ours / bound:.2f} x the bound (other seeds: {again}); Algorithm 1, {paper / bound:.0f} x"
        yield Row(f"Level noise of {noise} C", trust(tally), ratios)
    if draws == 1000:
        plot(errors, ROOT / "docs" / "accuracy.png")
    random = np.random.default_rng(1)
    counts = random.integers(1, 7, draws)
    found = [
        fri.recover([[noisy_levels(random_signal(random, k), 0.2, random)]], fri.Dirac(), 1, None, M) for k in counts
    ]
    right = np.mean([len(estimate.delays) == count for estimate, count in zip(found, counts)])
    yield Row('`count = "auto"` at 0.2 C, K from 1 to 6', f"right in {right:.1%}")
    for name, rig in (
        ("Board emulator", rig_for("board")),
        ("DVS emulator, 64 pixels", rig_for("dvs")),
        ("DVS emulator, 1 pixel", rig_for("dvs", channels={"regions": [[4, 4, 1, 1]]}, stimulus={"swing": 3})),
        ("DVS emulator, linear light", rig_for("dvs", sensor={"light": "linear"})),
        ("DVS emulator, a signal for each of 64 pixels", rig_for("dvs", channels={"mode": "mimo", "per_pixel": True})),
    ):
        tally = emulator_trial(rig, draws)
        yield Row(name, trust(tally), f"a window's worst delay error has a median of {tally.median_worst:.1e} T")


def no_kernel(folder):
    draws = 10 if "--quick" in sys.argv else 100
    for name, light in (("Repeating steps", lights.lamp), ("Keyed", lights.beacon), ("Learned", lights.flicker)):
        ways = {"emulated pixels": {}, "the rate model": {"model": True}}
        ways |= {"pixels that are read row by row": {"row_time": ROW_TIMES[1]}} if name != "Learned" else {}
        for seen, options in ways.items():
            score = lights.trial(light, draws, seed=11, **options)
            held = f"{score.ok / score.windows:.1%} ok; intervals hold {score.coverage:.1%}"
            faults = f"{score.wild} of {score.ok} wild or with a false edge; {score.missed} edges missed"
            bound = f"RMS error {score.bound_ratio:.2f} x the bound" if score.over_bound else ""
            yield Row(f"{name}, from {seen}", f"{held}; {faults}", bound)


def rates(folder):
    draws = 10 if "--quick" in sys.argv else 200
    for kind, changing in itertools.product(("fan", "vibration"), (False, True)):
        score = rotors.trial(draws, seed=11, kind=kind, changing=changing)
        errors = np.quantile(np.abs(score.rate_errors), [0.5, 0.99, 1])
        found = f"{score.missed} of {draws} missed, {score.harmonics} at a harmonic; {score.ok / score.windows:.1%} ok"
        rate = "rate off by {:.5%} (median), {:.4%} (99 % of scenes), {:.4%} (worst)".format(*errors)
        held = f"intervals hold {score.rate_coverage:.1%} of rates and {score.delay_coverage:.1%} of delays"
        name = f"{kind.capitalize()}, {'changing' if changing else 'steady'}"
        yield Row(name, f"{found}; {rate}", f"{held}; {score.wild} of {len(score.delay_sigmas)} wild")
    scenes = (rotors.still(np.random.default_rng([11, draw])) for draw in range(2 * draws))
    false = sum(bool(Search([scene.events], rotors.INFO).run().sources) for scene in scenes)
    yield Row("Clutter alone, for 4 s", f"a source in {false} of {2 * draws}")


def _wrong_by_the_peer(message):
    """Plain Viterbi with a linear model, which is told the rate. It is not shipped."""
    from trial_bits import bits

    events, middle = message.scene.events, np.arange(12, len(message.bits) - 60)
    read = bits(events.t / 1e6, 2.0 * events.on - 1, message.starts[1])
    return min(int((read[middle + lag] != message.bits[middle]).sum()) for lag in range(-9, 10))


def bits(folder):
    if CASES.is_dir():  # a copy, so that Numba's cache is not written beside the original
        shutil.copy(CASES.parent / "tools" / "trial_bits.py", folder)
        sys.path.append(str(folder))
    for bandwidth in (1, 1 / 5, 1 / 20):
        for row_time in ROW_TIMES:
            draws = range(3 if "--quick" in sys.argv else 20)
            sent = [messages.message(np.random.default_rng([12, draw]), bandwidth, row_time) for draw in draws]
            score = functools.reduce(lights.Score.add, (one.scene for one in sent), lights.Score())
            wrong, doubtful = np.sum([one.counts() for one in sent], axis=0)
            work = f"A bandwidth of {bandwidth:g} x the bit rate, rows of {1e6 * row_time:g} us"
            read = f"{wrong} wrong and {doubtful} unread of {sum(len(one.bits) for one in sent)} bits"
            peer = [_wrong_by_the_peer(one) for one in sent] if CASES.is_dir() else []
            beside = f"plain Viterbi has {sum(peer)} wrong, {max(peer)} in its worst message" if peer else ""
            yield Row(work, f"{read}; intervals hold {score.coverage:.1%}; {score.wild} of {score.ok} wild", beside)


def pulses(folder):
    draws = 20 if "--quick" in sys.argv else 700
    rows = [
        (shape, 0.03, kinds, stream, 1)
        for shape in (echoes.ringing, echoes.bump)
        for kinds, stream in ((None, True), (echoes.VARIED, True), (echoes.VARIED, False))
    ]
    rows += [(echoes.ringing, 0.03, (kind,), True, 5) for kind in echoes.VARIED[1:]]
    rows += [(echoes.ringing, threshold, None, True, 5) for threshold in (0.01, 0.08, 0.15)]
    for shape, threshold, kinds, stream, share in rows:
        score = echoes.trial(draws // share, threshold, 5, shape, stream, kinds=kinds)
        work = f"{shape.__name__.title()} pulses, distorted by {', '.join(kinds or ['nothing'])}"
        work += f", {score.events:.0f} events, {'in one run' if stream else 'each trace alone'}"
        faults = f"{score.wild} of {3 * score.ok} false or wild; {score.missed} missed"
        peer = f"RMS error {score.error / score.matched_filter_error:.2f} x a matched filter's on all 1,200 samples"
        yield Row(work, f"{score.ok / score.windows:.1%} ok; intervals hold {score.coverage:.1%}; {faults}", peer)


def resolution(folder):
    for shape, width, harmonics in ((echoes.bump, 0.1, 50), (echoes.ringing, 0.13, 100)):
        separations = width * np.array([1, 1.25, 1.5, 1.75, 2, 2.3, 2.7, 3, 3.5, 4, 5, 6])
        for name, decoded in (
            ("no kernel", lambda made: made.decoded(0.01)[0]),
            ("the kernel", lambda made, harmonics=harmonics: made.through_the_kernel(0.01, harmonics)),
        ):
            least = echoes.resolution(decoded, separations, 10, shape=shape, speckle=0.003, white=0.002) / width
            yield Row(f"Two {shape.__name__} echoes, {name}", f"told apart from {least:.2f} standard deviations")


def lit_rooms(folder):
    for name in rooms.ROOMS:
        tally = rooms.trial(name, 10 if "--quick" in sys.argv else 100)
        yield Row(name, trust(tally), f"a window's worst delay error has a median of {tally.median_worst * 1e5:.0f} us")
