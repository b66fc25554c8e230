"""Which backend holds each stored response."""

from collections import OrderedDict, deque

_MOST = 100_000
_MOST_UNSHARED = 4096


class ResponseAffinity:
    """By response id. For one that is not here, backends are tried until one does not say 404."""

    def __init__(self) -> None:
        self.known: OrderedDict[str, str] = OrderedDict()
        self.unshared: deque[tuple[str, str]] = deque(maxlen=_MOST_UNSHARED)
        """Not yet told to the other replicas."""

    def remember(self, response_id: str, backend: str, own: bool = True) -> None:
        if own and response_id not in self.known:
            self.unshared.append((response_id, backend))
        self.known[response_id] = backend
        if len(self.known) > _MOST:
            self.known.popitem(last=False)
