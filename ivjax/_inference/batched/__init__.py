"""Tests on a batch of simulated data sets at once. Each procedure on data supplies one of these forms."""
