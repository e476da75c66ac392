"""The built-in sources and sinks. streamspec finds them through entry points."""
