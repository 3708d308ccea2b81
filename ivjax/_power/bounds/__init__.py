"""Bounds on the power of nonsimilar tests, from least favourable distributions."""
