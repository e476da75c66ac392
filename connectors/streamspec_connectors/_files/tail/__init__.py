"""A log file is followed as it grows and is rotated."""
