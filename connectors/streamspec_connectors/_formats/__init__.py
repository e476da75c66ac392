"""Bytes to updates and back. Files and topics share these decoders."""
