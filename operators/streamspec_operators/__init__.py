"""The built-in methods. streamspec finds them through entry points."""
