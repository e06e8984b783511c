from fractions import Fraction
from math import ceil

from hypothesis import example, given
from hypothesis import strategies as st

from neurofri_hw.stream.windows import Grid

LENGTHS = st.fractions(Fraction(1, 2), 10**6, max_denominator=12) | st.floats(1, 1e6).map(Fraction)


@given(st.fractions(-(10**15), 10**15, max_denominator=6), st.lists(LENGTHS, min_size=1, max_size=8), st.integers())
@example(Fraction(1, 2), [Fraction(1)] * 2, 0)
def test_the_grid_is_as_exact_as_fractions(start, lengths, time):
    grid = Grid(start)
    for length in lengths:
        assert grid.span(length) == (round(start), ceil(start), ceil(start + length))
        grid.advance(length, length)
        start += length
    steps = grid.move_to(time, lengths[0])
    assert grid.start == start + steps * lengths[0] <= time < grid.start + lengths[0]
