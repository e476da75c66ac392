"""The applications of Krishnan 2022, sections 3.3 and 3.4."""
