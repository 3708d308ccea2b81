"""Searches among weights: for the least regret, for a gain over a given test, or by gradient."""
