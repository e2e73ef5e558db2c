"""Private. R0, time stepping, periodic states and fronts. Reads and writes no file."""
