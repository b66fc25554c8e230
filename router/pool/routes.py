"""Which backends may answer a request, and with which of their models."""

from collections.abc import Iterable
from typing import NamedTuple

from router.config.schema import Alias
from router.pool.backend import Backend
from router.scheduling.jobs import Candidate


class Destination(NamedTuple):
    """Where a request may go. It is decided once, at admission; later attempts can only narrow it."""

    name: str
    """What the client asked for."""
    path: str
    alias: Alias | None = None
    """What `name` stood for at admission. None if it is a model's own name."""
    only_model: str = ""
    """The model that has begun the answer."""
    only_backend: str = ""
    """The backend that holds a stored response."""

    def candidates(self, backends: Iterable[Backend]) -> tuple[Candidate, ...]:
        """One for each backend that serves it, healthy or not."""
        serving = [(backend, model) for backend in backends if (model := self._model_on(backend))]
        able = [(backend, model) for backend, model in serving if (self.path, model) not in backend.lacks]
        return tuple(
            Candidate(backend.name, model, backend.context_tokens(model)) for backend, model in able or serving
        )

    def _model_on(self, backend: Backend) -> str | None:
        if self.only_backend not in ("", backend.name):
            return None
        choices: Iterable[str]
        if self.alias is None:
            choices = [self.name]
        elif self.alias.backends and backend.name not in self.alias.backends:
            return None
        else:
            choices = self.alias.models or [model.id for model in backend.models.values() if not model.is_adapter]
        return next((name for name in choices if name in backend.models and self.only_model in ("", name)), None)
