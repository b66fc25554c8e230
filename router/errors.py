"""The root of the router's errors, and how often to log one that repeats."""


class ArgusError(Exception):
    """A failure whose message names the cause and is fit to show to the operator as it is."""


def is_worth_logging(occurrence: int) -> bool:
    """True the 1st, 2nd, 4th, 8th... time, so that a lasting fault cannot flood the log."""
    return occurrence & (occurrence - 1) == 0
