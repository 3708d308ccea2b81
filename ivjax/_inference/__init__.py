"""From a data set to estimates, tests and confidence sets."""
