"""Linear sketches for Schatten norms: each averages independent, unbiased copies."""
