"""Columns from lines of text."""
