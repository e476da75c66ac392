"""Columns from JSON, msgpack and Avro records."""
