"""Watching a job from its records: the dashboard, reports and metrics."""
