"""One file per family of tests, and the weights."""
