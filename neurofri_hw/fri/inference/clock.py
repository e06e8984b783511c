"""A clock: its phase, period and drift, with their errors. It fits a quadratic to its ticks, and forgets."""

import numpy as np

# Standard deviations before any tick is seen: of the phase in periods, of the period as a share of it, and of the
# share by which the period changes within the memory.
PRIOR = np.array([10.0, 1e-3, 3e-4])


class Clock:
    """Ticks are numbered from its origin, which `move` carries along."""

    def __init__(self, period: float, memory: float) -> None:
        """A tick counts for 1/e once it is `memory` ticks old."""
        self._memory, self._units = memory, period * np.array([1, memory, memory])
        self._terms = np.array([0.0, period * memory, 0.0])  # the time at x memories on is terms @ (1, x, x^2 / 2)
        self._information = np.zeros((3, 3))

    @property
    def origin(self) -> float:
        return float(self._terms[0])

    @property
    def period(self) -> float:
        return float(self._terms[1] / self._memory)

    @property
    def phase_std(self) -> float:
        """In seconds."""
        return float(np.sqrt(self._covariance()[0, 0]))

    @property
    def period_std(self) -> float:
        return float(np.sqrt(self._covariance()[1, 1]) / self._memory)

    def _covariance(self) -> np.ndarray:
        return np.linalg.inv(self._information + np.diag((PRIOR * self._units) ** -2.0))

    def move(self, ticks: float) -> None:
        """Put the origin so many ticks on."""
        x, kept = ticks / self._memory, np.exp(-abs(ticks) / self._memory)
        self._terms[2] *= kept if abs(x) > 1 else 1  # a drift is not trusted for longer than it was watched
        self._terms = np.array([[1, x, x**2 / 2], [0, 1, x], [0, 0, 1]]) @ self._terms
        back = np.array([[1, -x, x**2 / 2], [0, 1, -x], [0, 0, 1]])
        self._information = kept * back.T @ self._information @ back

    def move_to(self, time: float) -> None:
        """Put the origin at the last tick before this time."""
        for _ in range(2):  # the second step allows for the drift
            self.move(np.floor((time - self.origin) / self.period))

    def rewind_to(self, time: float) -> None:
        """Go back to read the same ticks again. Only the period is kept, so that none of them counts twice."""
        self._terms[[0, 2]], self._information = (time, 0), np.zeros((3, 3))

    def jump(self, time: float) -> None:
        """The origin is now about this time: the phase is lost, and the period is kept."""
        self._terms[0], with_phase = time, self._information[0].copy()
        self._information -= np.outer(with_phase, with_phase) / max(with_phase[0], 1e-300)

    def observe(self, ticks: np.ndarray, times: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns how far each time lies from the clock that results, and its leverage on that clock."""
        x = ticks / self._memory
        design = np.column_stack((np.ones(len(x)), x, x**2 / 2))
        weighted = design / variances[:, None]
        self._information += weighted.T @ design
        gains = weighted @ self._covariance()
        self._terms = self._terms + (times - design @ self._terms) @ gains
        return times - design @ self._terms, np.vecdot(design, gains)
