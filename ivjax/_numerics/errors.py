"""What a solver raises, or warns with, when it falls short."""


class ConvergenceError(RuntimeError):
    """A solver failed and there is no usable result."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short. The result says how far it can be trusted."""
