"""The exceptions and warnings that mvjax raises besides the built-in ones."""

import errno
import inspect
import warnings


class AccuracyWarning(UserWarning):
    """A result is less accurate than it looks. The message gives the error's size and the fix."""


def warn_of_accuracy(message: str) -> None:
    """Raise an `AccuracyWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("mvjax.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def is_system_error(error: BaseException) -> bool:
    """Whether a read failed in the system, as for want of a permission, and not for its content.

    A seek to a garbled offset is refused as an invalid argument, so that does not count.
    """
    return getattr(error, "errno", None) not in {None, errno.EINVAL}


class SimulationError(RuntimeError):
    """A run went wrong on the way: a particle blew up, or a declared bound failed."""


class ConvergenceError(RuntimeError):
    """An iteration stopped before it had an answer that can be trusted."""


class DerivativeError(ValueError):
    """The derivative asked for would be wrong."""


class UnsupportedError(ValueError):
    """A scheme cannot keep its declared order on this model."""
