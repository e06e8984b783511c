"""From a Fourier series to delays, and the judgement of them."""
