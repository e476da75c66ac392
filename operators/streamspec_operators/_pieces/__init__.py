"""Mergeable samplers and sketches. `streamspec_operators.pieces` is their public face."""
