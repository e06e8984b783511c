"""When the bench is next tried. A trial costs as much as dozens of plain fits."""

from math import inf

LONGEST_WAIT = 1024  # windows
NOISIER = 1.15  # than at the last trial: the room may have changed
REFUSED_SOONER = 4  # a refused window has nothing to lose, so it waits so many times less


class Schedule:
    """The wait doubles after each trial that settles nothing."""

    def __init__(self) -> None:
        self._patience = 1
        self._trusted = 0  # for so many more windows, a plain fit that is `ok` stands
        self._noise = 0.0  # unless its noise is well above this
        self._resting = 0  # for so many more, a refusal stands

    def is_due(self, ok: bool, noise: float) -> bool:
        """For the next window, given what the plain fit made of it."""
        self._trusted, self._resting = self._trusted - 1, self._resting - 1
        return self._trusted <= 0 or noise > NOISIER * self._noise if ok else self._resting <= 0

    def trust(self, noise: float = inf, windows: int = LONGEST_WAIT) -> None:
        self._trusted, self._noise = windows, noise

    def after_a_dark_room(self, noise: float, settled: bool) -> None:
        """A bench that did not settle has shown nothing either way, so it is soon tried again."""
        self.trust(noise, LONGEST_WAIT if settled else self._patience)
        self._back_off()

    def after_a_refusal(self) -> None:
        self._resting = self._patience // REFUSED_SOONER
        self._back_off()

    def after_a_lit_room(self) -> None:
        self._patience, self._trusted = 1, 0

    def _back_off(self) -> None:
        self._patience = min(2 * self._patience, LONGEST_WAIT)
