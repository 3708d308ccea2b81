"""One file for each family of tests, and for the distributions that they need."""
