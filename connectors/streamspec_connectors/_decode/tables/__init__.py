"""Columns from Arrow tables, arrays and graphs."""
