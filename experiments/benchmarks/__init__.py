"""The groups of the benchmark. Each is a function that yields results."""
