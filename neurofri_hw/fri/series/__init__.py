"""From events to each signal's Fourier series."""
