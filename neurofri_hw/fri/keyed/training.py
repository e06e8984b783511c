"""Learning a channel with no known bits, by Viterbi training: the bits and the channel in turn.

The full model can learn to misread one pattern every time, and stay there. So several first guesses are each settled
with the plain model, and the likeliest goes on.
"""

from collections.abc import Iterator

import numpy as np

from neurofri_hw.fri.keyed.channel import PARTS, Channel, TrainingSet
from neurofri_hw.fri.keyed.trellis import CELLS, MEMORY, Path, best_path

PLAIN_ROUNDS, FULL_ROUNDS = 4, 3  # at most: from each first guess, and then from the best
CLEAR = 0.15  # of a large net count in a bit: a first guess takes any more for a turn of the light
FRONT = 0.3  # of the most that a bit can hold of its edge's events


def trained(parts: np.ndarray) -> tuple[Channel, TrainingSet]:
    """`parts` has a row for each cell, as `parts_of` gives them."""
    settled = (_settled(guess, parts, PLAIN_ROUNDS, plain=True) for guess in _first_guesses(parts))
    reread = (best_path(_learned(path, parts).costs(parts)) for path in settled)
    best = max((_in_phase(path, parts) for path in reread), key=_log_likelihood)
    path = _settled(Channel.learned(best), parts, FULL_ROUNDS)
    training = TrainingSet(path.states, parts[path.ends])
    return Channel.learned(training), training


def _learned(path: Path, parts: np.ndarray, plain: bool = False) -> Channel:
    return Channel.learned(TrainingSet(path.states, parts[path.ends]), plain)


def _log_likelihood(training: TrainingSet) -> float:
    """Of a bit, on average, by the channel that is learned from these bits."""
    return float(Channel.learned(training).log_likelihoods(training).mean())


def _settled(channel: Channel, parts: np.ndarray, rounds: int, plain: bool = False) -> Path:
    """Until the bits stay as they are."""
    path = best_path(channel.costs(parts))
    for _ in range(rounds - 1):
        before, path = path, best_path(_learned(path, parts, plain).costs(parts))
        if np.array_equal(path.states, before.states):
            break
    return path


def _in_phase(path: Path, parts: np.ndarray) -> TrainingSet:
    """The same bits, with their borders moved to where they fit best. Training alone does not move them.

    Bits that run ahead of the events fit as well, so each bit must hold the front of its own edge.
    """
    moved = np.clip(path.ends + np.arange(-CELLS, (MEMORY - 1) * CELLS)[:, None], 0, len(parts) - 1)
    contained = parts[:, PARTS:].sum(axis=1)[moved] @ np.diff(path.bits, prepend=path.bits[0])
    fitting = moved[contained >= min(FRONT * contained.max(), contained.max())][:CELLS]
    return max((TrainingSet(path.states, parts[ends]) for ends in fitting), key=_log_likelihood)


def _first_guesses(parts: np.ndarray) -> Iterator[Channel]:
    """At each quarter of the clock's phase, the light is lit if its last clear net count was upward."""
    for first in range(0, CELLS, CELLS // PARTS):
        own = parts[first::CELLS]
        net = own[:, PARTS:].sum(axis=1)
        clear = np.abs(net) > CLEAR * np.quantile(np.abs(net), 0.98)
        lit = net[np.maximum.accumulate(np.where(clear, np.arange(len(net)), 0))] > 0
        states = np.convolve(lit, 1 << np.arange(MEMORY))[: len(lit)]
        yield Channel.learned(TrainingSet(states, own), plain=True)
    yield Channel.guessed()
