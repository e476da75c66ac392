"""Rolling spectral estimates of streamed graphs and matrices."""
