"""Fits, tests on data and confidence sets."""
