"""Anything that repeats: finding its rate, and timing its pattern in each cell of pixels."""
