"""The Fourier series from a camera: one model of the pixel, of which the dark room is the special case."""
