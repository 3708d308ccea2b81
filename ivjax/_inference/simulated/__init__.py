"""Whole simulated data sets, each tested as a fit would test it."""
