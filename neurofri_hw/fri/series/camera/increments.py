"""The Fourier series from increments: for cameras, whose lost events and unequal thresholds make levels drift."""

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.problem import MOST_STRETCH, Observation, Problem
from neurofri_hw.fri.series.camera import pilots
from neurofri_hw.fri.series.camera.pixel_model import SERIES
from neurofri_hw.fri.series.fit import SeriesFit

# A signal's fit is sound if it has less noise than this (in thresholds), and more inliers and gain than these.
MOST_NOISE, FEWEST_INLIERS, LEAST_GAIN = 0.35, 0.55, 0.5
SOUND_SIGNALS = 0.75  # their least share
# Every pixel departs from the model in the same way, so beyond some number more of them do not help.
SHARED_ERROR = 1.5e-4  # in thresholds
SHARED_BIAS = 0.15  # in thresholds for a noise of 1, growing with its square
# A signal with few residuals of its own may look far quieter than it is, so it borrows from the others.
BORROWED_DOF, BORROWED_QUANTILE = 40, 0.7
# Where the pixels are quiet at the window's ends, the period is loosely held and its test is biased.
FIRM_PERIOD, FIRM_SIGMAS, LOOSE_SIGMAS = 1e-3, 5, 12
THRESHOLD_SPREAD, CALIBRATED_SPREAD = 0.1, 0.02  # among pixels, which the mean threshold averages over
SHRINKING = 2.0  # noise in the times shrinks the series, by up to this times its square in thresholds
GAIN_FLOOR = 0.003  # what does not average out


@compiled
def _scaled_series(
    normals: np.ndarray,
    unknowns: np.ndarray,
    chosen: np.ndarray,
    scales: np.ndarray,
    gains: np.ndarray,
    factors: np.ndarray,
    targets: np.ndarray,
) -> None:
    """The factor and target of each chosen series, with the nuisances marginalised and no constant term.

    Noise in the times that are regressed on shrinks the series, and its gain shows by how much.
    """
    size = targets.shape[1]
    for n, signal in enumerate(chosen):
        for j in range(1, size):
            for k in range(j, size):
                factors[n, j, k] = normals[signal, j + SERIES - 1, k + SERIES - 1] * scales[n]
                targets[n, j] += factors[n, j, k] * unknowns[signal, k + SERIES - 1] / gains[n]


def prepare() -> None:
    """Load or compile the stages that only some windows reach."""
    pilots.prepare()
    matrices, rows, none = np.empty((0, 0, 0)), np.empty((0, 0)), np.empty(0)
    _scaled_series(matrices, rows, np.flatnonzero(none), none, none, matrices, rows)


def _variances(reports: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    own, dof = reports["variance"] / thresholds**2, reports["dof"]
    borrowed = min(BORROWED_DOF, dof.sum() - dof.max())
    pooled = (own * dof + borrowed * np.quantile(own, BORROWED_QUANTILE)) / (dof + borrowed) if borrowed else own
    return np.asarray(np.maximum(pooled, own) * thresholds**2)


def _period_check(problem: Problem, reports: np.ndarray, variances: np.ndarray) -> tuple[str, float]:
    """A complaint if the events fit another period far better, and the delays' doubt if it is slightly off."""
    stretch, leverage = (float((reports[name] / variances).sum()) for name in ("stretch", "leverage"))
    if not leverage > 0:
        return "", 0.0
    off, std = stretch / leverage, leverage**-0.5
    allowed = MOST_STRETCH + problem.tolerance * problem.period_tracked / 3
    sigmas = FIRM_SIGMAS if std < FIRM_PERIOD else LOOSE_SIGMAS
    if abs(off) > max(allowed + 2 * std, sigmas * std):
        return f"the events fit a period near {problem.period / (1 + off):.5g} s far better", 0.0
    return "", abs(off) / 2 if abs(off) > sigmas * std / np.sqrt(2) else 0.0


def fit_increments(problem: Problem, observation: Observation, start: pilots.WarmStart | None = None) -> SeriesFit:
    if not len(observation.times):
        return SeriesFit.of_nothing(observation.signals)
    (unknowns, normals, _, reports), growth = pilots.fit_pixels(problem, observation, start or pilots.WarmStart())
    enough = reports["dof"] > 0
    sound = (reports["noise"] < MOST_NOISE) & (reports["inliers"] > FEWEST_INLIERS) & (reports["gain"] > LEAST_GAIN)
    present, complaint = enough & sound, ""
    if present.sum() < SOUND_SIGNALS * enough.sum():
        complaint = "the pixels' increments match no signal of this period"
    present &= np.diagonal(normals, axis1=1, axis2=2)[:, SERIES:-1].all(axis=1)
    if not present.any():
        return SeriesFit.of_nothing(observation.signals, complaint)
    chosen = np.flatnonzero(present)
    reports, growth = reports[chosen], growth[chosen]
    thresholds = observation.thresholds[observation.signal_bounds[:-1][present], 1]
    variances = _variances(reports, thresholds)
    wrong_period, delay_doubt = _period_check(problem, reports, variances)
    changing = variances / growth
    shared = (SHARED_ERROR**2 + (SHARED_BIAS * reports["noise"] ** 2) ** 2) * thresholds**2 * reports["mass"]
    size = unknowns.shape[1] - SERIES + 1
    factor, target = np.zeros((len(reports), size, size)), np.zeros((len(reports), size))
    _scaled_series(normals, unknowns, chosen, (changing + shared) ** -0.5, reports["gain"].copy(), factor, target)
    spread = CALIBRATED_SPREAD if problem.calibrated else THRESHOLD_SPREAD
    return SeriesFit(
        factor,
        target,
        present,
        equations=len(reports) * (size - 1),
        noise_dof=float(reports["dof"].sum()),
        noise=float(np.sqrt((reports["noise"] ** 2).mean())),
        complaint=wrong_period or complaint,
        gain_std=np.hypot(spread / np.sqrt(2 * reports["pixels"]), GAIN_FLOOR + SHRINKING * reports["noise"] ** 2)[
            :, None
        ],
        delay_doubt=delay_doubt,
        changing_share=float(np.sqrt(np.mean(changing / (changing + shared)))),
    )
