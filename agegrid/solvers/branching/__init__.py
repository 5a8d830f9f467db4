"""The generating function of independent individuals, inverted by FFT."""
