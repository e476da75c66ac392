"""The updates and the node names of a job, copied to disk and compacted."""
