"""The kinds of rule, and the solvers that find a critical region. Nothing here knows a test by name."""
