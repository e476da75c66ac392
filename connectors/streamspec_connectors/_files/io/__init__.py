"""The bytes of a file are read, unpacked and cut into lines."""
