"""Square cells of pixels. A blade brightens one cell as it darkens the next, so each is a signal of its own."""

from typing import NamedTuple

import numpy as np

MOST_CELLS = 256  # this bounds the cost of a search
COVERED = 0.7  # the share of the activity that the busiest cells must cover. Empirical
CELLS_ALIKE = 2.0  # motion reaches about so many cells together, so they count as one in a sum of noise. Empirical


class Cells(NamedTuple):
    of: np.ndarray  # int32, for each pixel. The busiest cell is 0, and all pixels that are left over share the last
    size: int  # how many there are
    side: int  # in pixels


def cells_for(places: np.ndarray, activity: np.ndarray, side: int | None = None) -> Cells:
    """The busiest cells of this side: by default, the finest that hold most of the activity.

    `places` holds the x and the y of each pixel.
    """
    active, trying = np.flatnonzero(activity), side or 1
    x, y = places - places.min(axis=1, keepdims=True)
    while True:
        across = int(x.max()) // trying + 1
        places, owners = np.unique(y[active] // trying * across + x[active] // trying, return_inverse=True)
        totals = np.bincount(owners, activity[active])
        busiest = np.argsort(-totals, kind="stable")[:MOST_CELLS]
        if side or totals[busiest].sum() >= COVERED * totals.sum():
            break
        trying *= 2
    table = np.full((int(y.max()) // trying + 1) * across, len(busiest), np.int32)
    table[places[busiest]] = np.arange(len(busiest))
    return Cells(table[y // trying * across + x // trying], len(busiest) + 1, trying)


def pooled(pixels: int) -> Cells:
    return Cells(np.zeros(pixels, np.int32), 1, 0)
