"""Sending a backend a request now and then for the sake of measuring it."""

# An engine's first requests are slow while it warms up, so one is not enough to judge it by.
_TRIAL_REQUESTS = 3
_TRIAL_SAMPLES = 40
# A backend that was slow once gets no traffic, and so would never be seen to recover. Retrying idle backends may cost
# this share of all the latency that the pool serves.
_EXPLORATION_SHARE = 0.02


class Exploration:
    """One backend's claim to be tried."""

    def __init__(self) -> None:
        self.bonus_s = 0.0
        """Grows while it is idle, until it wins a request."""
        self.requests = 0

    def placed(self) -> None:
        self.bonus_s = 0.0
        self.requests += 1

    def stayed_idle(self, served_s: float) -> None:
        """`served_s` is the latency that the pool has served since the last call, for each of its backends."""
        self.bonus_s += _EXPLORATION_SHARE * served_s

    def on_trial(self, samples: int) -> bool:
        return samples < _TRIAL_SAMPLES and self.requests < _TRIAL_REQUESTS
