"""The log of a job: copied to disk and compacted, or replayed from its source for every pass."""
