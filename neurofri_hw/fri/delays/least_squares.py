"""Least squares over the delays, with the amplitudes projected out. Delays are in periods here."""

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined, subroutine
from neurofri_hw.core.quads import LANES, load, quad, store, zero
from neurofri_hw.fri.linalg import cholesky, dot, orthogonalise, place_of_most, solve_lower, solve_upper

MOST_STEPS = 60
FIRST_DAMPING, LEAST_RAISED_DAMPING, DAMPING_FALL, DAMPING_RISE = 1e-9, 1e-3, 30.0, 10.0
# A descent ends when a step promises less: in chi-squared, and as a share of the cost.
SETTLED, COST_ROUNDING = 1e-3, 1e-7
STALLED, HOPELESS_COST = 1e-4, 1e3  # or when it gains a smaller share of a cost that is so high for each signal
NEAR_BEST, SLOW = 50.0, 0.1  # or, if choosy, when it promises less than this share of the way to so near the best


@subroutine
def _fill_atoms(gains: np.ndarray, delays: np.ndarray, atoms: np.ndarray) -> None:
    """Rows 0..K-1: the series of a unit innovation at each delay. Rows K..2K-1: its derivative by the delay."""
    count = len(delays)
    for k in range(count):
        angle = -2 * np.pi * delays[k]
        turn, phasor = complex(np.cos(angle), np.sin(angle)), 2.0 + 0j
        atoms[k, 0], atoms[count + k, 0] = gains[0].real, 0.0
        for harmonic in range(1, len(gains)):
            phasor *= turn
            term, omega = gains[harmonic] * phasor, 2 * np.pi * harmonic
            atoms[k, 2 * harmonic - 1], atoms[k, 2 * harmonic] = term.real, -term.imag
            atoms[count + k, 2 * harmonic - 1], atoms[count + k, 2 * harmonic] = omega * term.imag, omega * term.real


@inlined
def _padded(rows: int) -> int:
    """Columns end in zeros up to a whole quad, since part of one is slow to store and to load again."""
    return (rows + LANES - 1) // LANES * LANES


@subroutine
def _project(
    factor: np.ndarray,
    target: np.ndarray,
    atoms: np.ndarray,
    columns: np.ndarray,
    upper: np.ndarray,
    heights: np.ndarray,
) -> int:
    """Fit one signal's amplitudes into `heights`. Rows K.. of `columns` are left orthogonal to the atoms."""
    count, size, last = len(heights), factor.shape[1], len(columns) - 1
    for row in range(0, size, LANES):
        row1, row2, row3 = min(row + 1, size - 1), min(row + 2, size - 1), min(row + 3, size - 1)
        real, end = quad(1.0, 1.0 * (row1 > row), 1.0 * (row2 > row1), 1.0 * (row3 > row2)), row + LANES
        for k in range(0, last, 5):  # five sums at once, so that the factor is gathered less often
            k1, k2, k3, k4 = min(k + 1, last - 1), min(k + 2, last - 1), min(k + 3, last - 1), min(k + 4, last - 1)
            s0 = s1 = s2 = s3 = s4 = zero()
            for i in range(np.uint64(row), np.uint64(size)):
                weights = quad(factor[row, i], factor[row1, i], factor[row2, i], factor[row3, i])
                s0, s1, s2 = s0 + weights * atoms[k, i], s1 + weights * atoms[k1, i], s2 + weights * atoms[k2, i]
                s3, s4 = s3 + weights * atoms[k3, i], s4 + weights * atoms[k4, i]
            store(columns[k], row, end, real * s0)
            store(columns[k1], row, end, real * s1)
            store(columns[k2], row, end, real * s2)
            store(columns[k3], row, end, real * s3)
            store(columns[k4], row, end, real * s4)
        store(columns[last], row, end, load(target, row, size))
    for row in range(size, len(target)):  # a row beyond the series holds the weight of a prior on one amplitude
        for k in range(last + 1):
            columns[k, row] = factor[row, 0] if k == row - size else 0.0
    for row in range(max(len(target), _padded(size)), columns.shape[1]):
        for k in range(last + 1):
            columns[k, row] = 0.0
    rank = orthogonalise(columns, count, upper)
    for k in range(count):
        heights[k] = upper[k, last]
    solve_upper(upper, heights)
    return rank


@inlined
def _linearise(
    factors: np.ndarray, targets: np.ndarray, gains: np.ndarray, delays: np.ndarray, normal: np.ndarray
) -> float:
    """The cost at these delays. `normal` (K x K+1) receives the Gauss-Newton matrix and its right-hand side."""
    count, size = len(delays), targets.shape[1]
    atoms, columns = np.empty((2 * count, factors.shape[2])), np.empty((2 * count + 1, _padded(size)))
    upper, heights = np.empty((count, 2 * count + 1)), np.empty(count)
    _fill_atoms(gains, delays, atoms)
    normal.fill(0.0)
    cost = 0.0
    for signal in range(len(targets)):
        _project(factors[signal], targets[signal], atoms, columns, upper, heights)
        cost += dot(columns[2 * count], columns[2 * count])
        for j in range(count):
            for k in range(j, count + 1):
                overlap = dot(columns[count + j], columns[count + k])
                normal[j, k] += overlap * heights[j] * (heights[k] if k < count else 1.0)
    return cost


@compiled
def signal_costs(factors: np.ndarray, targets: np.ndarray, gains: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Each signal's part of the cost."""
    count, costs = len(delays), np.zeros(len(targets))
    atoms, columns = np.empty((2 * count, factors.shape[2])), np.empty((count + 1, _padded(targets.shape[1])))
    upper, heights = np.empty((count, count + 1)), np.empty(count)
    _fill_atoms(gains, delays, atoms)
    for signal in range(len(targets)):
        _project(factors[signal], targets[signal], atoms, columns, upper, heights)
        costs[signal] = dot(columns[count], columns[count])
    return costs


@inlined
def _damped_step(normal: np.ndarray, damping: float, factor: np.ndarray, step: np.ndarray) -> float:
    """Returns the fall in the cost that it promises."""
    count, promised = len(step), 0.0
    for j in range(count):
        for k in range(count + 1):
            factor[j, k] = normal[j, k] * (1 + damping if j == k else 1.0)
    cholesky(factor, count)
    for k in range(count):
        step[k] = factor[k, count]
        promised += step[k] ** 2
    solve_upper(factor, step)
    return promised


@compiled
def descend(
    factors: np.ndarray, targets: np.ndarray, gains: np.ndarray, starts: np.ndarray, steps: int, choosy: bool
) -> np.ndarray:
    """Levenberg-Marquardt from each row of `starts`, in place and left unsorted; returns each minimum's cost.

    If `choosy`, a descent is given up when it slows down far above the best before it.
    """
    count, longest = starts.shape[1], 0.25 / len(gains)
    costs, trial, step = np.empty(len(starts)), np.empty(count), np.empty(count)
    shape = count, count + 1
    normal, trial_normal, factor = np.empty(shape), np.empty(shape), np.empty(shape)
    of_interest = np.inf
    for start in range(len(starts)):
        delays, damping, cost = starts[start], FIRST_DAMPING, np.inf
        for k in range(count):
            trial[k] = delays[k]
        for taken in range(steps + 1):
            trial_cost = _linearise(factors, targets, gains, trial, trial_normal)
            if trial_cost < cost:
                stalled = cost - trial_cost < STALLED * cost and cost > HOPELESS_COST * len(targets)
                cost, damping = trial_cost, damping / DAMPING_FALL if taken else damping
                normal, trial_normal = trial_normal, normal
                for k in range(count):
                    delays[k] = trial[k]
                if stalled:
                    break
            elif taken:
                damping = max(damping * DAMPING_RISE, LEAST_RAISED_DAMPING)
            else:
                break
            promised = _damped_step(normal, damping, factor, step)
            if not promised > max(SETTLED + COST_ROUNDING * cost, SLOW * (cost - of_interest)):
                break
            for k in range(count):
                trial[k] = delays[k] + min(max(step[k], -longest), longest)
        costs[start] = cost
        of_interest = min(of_interest, cost + NEAR_BEST) if choosy else np.inf
    return costs


@compiled
def next_delay(
    factors: np.ndarray, targets: np.ndarray, gains: np.ndarray, delays: np.ndarray, grid: np.ndarray
) -> float:
    """The place on the grid where one more innovation would lower the cost most."""
    count, size = len(delays), targets.shape[1]
    atoms, columns = np.empty((2 * count, factors.shape[2])), np.empty((2 * count + 1, _padded(size)))
    upper, heights = np.empty((count, 2 * count + 1)), np.empty(count)
    candidates, column, gained = np.empty((2 * len(grid), size)), np.empty(size), np.zeros(len(grid))
    _fill_atoms(gains, delays, atoms)
    _fill_atoms(gains, grid, candidates)
    for signal in range(len(targets)):
        _project(factors[signal], targets[signal], atoms, columns, upper, heights)
        for place in range(len(grid)):
            whole = along = 0.0
            for row in range(size):
                total = 0.0
                for i in range(size):
                    total += factors[signal, row, i] * candidates[place, i]
                column[row] = total
                whole += total * total
                along += total * columns[2 * count, row]
            left = whole
            for k in range(count):
                overlap = 0.0
                for i in range(size):
                    overlap += columns[k, i] * column[i]
                left -= overlap * overlap
            gained[place] += along * along / (left + 1e-9 * whole + 1e-300)
    return float(grid[place_of_most(gained)])


@compiled
def precision(
    factors: np.ndarray, targets: np.ndarray, gains: np.ndarray, delays: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The amplitudes at these delays, their variances, and the delays' variances (infinite where singular)."""
    count, signals, size = len(delays), len(targets), targets.shape[1]
    atoms, columns = np.empty((2 * count, factors.shape[2])), np.empty((2 * count + 1, _padded(size)))
    upper, vector = np.empty((count, 2 * count + 1)), np.empty(count)
    amplitudes, variances = np.empty((signals, count)), np.zeros((signals, count))
    coupling, jacobian = np.empty((signals, count, count)), np.empty((count, signals * size))
    _fill_atoms(gains, delays, atoms)
    singular = False
    for signal in range(signals):
        singular |= _project(factors[signal], targets[signal], atoms, columns, upper, amplitudes[signal]) < count
        for k in range(count):
            mine = jacobian[k][signal * size :]
            for i in range(0, size, LANES):
                store(mine, i, size, amplitudes[signal, k] * load(columns[count + k], i, size))
            for j in range(count):
                vector[j] = upper[j, count + k] * amplitudes[signal, k]
            solve_upper(upper, vector)
            for j in range(count):
                coupling[signal, j, k] = vector[j]  # how amplitude j follows an error in delay k
                vector[j] = j == k
            solve_lower(upper, vector)
            for j in range(count):
                variances[signal, k] += vector[j] ** 2
    singular |= orthogonalise(jacobian, count, upper) < count
    delay_variances = np.full(count, np.inf if singular else 0.0)
    for k in range(count):
        for j in range(count):
            vector[j] = j == k
        solve_lower(upper, vector)
        for j in range(count):
            delay_variances[k] += vector[j] ** 2
        for signal in range(signals):
            solve_lower(upper, coupling[signal, k])
            for j in range(count):
                variances[signal, k] += coupling[signal, k, j] ** 2
    return amplitudes, variances, delay_variances
