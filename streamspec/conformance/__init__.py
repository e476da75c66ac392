"""Checks for a plugin's own tests. Each raises AssertionError, naming the law that is broken."""

from streamspec.conformance._connectors import check_connector
from streamspec.conformance._operators import check_operator

__all__ = ["check_connector", "check_operator"]
