"""The router's own errors, in the shape that each API's clients expect."""

import json
from math import ceil
from typing import NamedTuple

from router.http.exchange import JSON, Exchange

_TYPES = {401: "authentication_error", 403: "permission_error", 404: "not_found_error", 429: "rate_limit_error"}
_STATUSES = {kind: status for status, kind in _TYPES.items()} | {"invalid_request_error": 400, "BadRequestError": 400}
_LONGEST_MESSAGE = 1000


def _encode(error: object) -> bytes:
    # A message may quote a request, and so hold half a surrogate pair.
    return json.dumps(error, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")


class ApiError(Exception):
    """An error to be sent to a client, with a message that names the cause."""

    def __init__(
        self, status: int, code: str, message: str, param: str | None = None, retry_after_s: float | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.code, self.message = status, code, message
        self.param, self.retry_after_s = param, retry_after_s

    @property
    def type(self) -> str:
        return _TYPES.get(self.status, "invalid_request_error" if self.status < 500 else "api_error")

    def openai(self) -> bytes:
        error = {"message": self.message, "type": self.type, "param": self.param, "code": self.code}
        return _encode({"error": error})

    def anthropic(self) -> bytes:
        kind = {413: "request_too_large", 503: "overloaded_error"}.get(self.status, self.type)
        return _encode({"type": "error", "error": {"type": kind, "message": self.message}})

    @property
    def retry_after(self) -> bytes:
        """The value of that header, in whole seconds. Empty if there is none."""
        return b"" if self.retry_after_s is None else b"%d" % max(ceil(self.retry_after_s), 1)

    def body_for(self, path: bytes) -> bytes:
        return self.anthropic() if path.startswith(b"/v1/messages") else self.openai()

    def send(self, exchange: Exchange, headers: bytes = b"") -> None:
        if self.retry_after:
            headers += b"retry-after: %b\r\n" % self.retry_after
        exchange.respond(self.status, JSON + headers, self.body_for(exchange.path))


class BackendError(NamedTuple):
    """What a backend said in an error's body or event."""

    message: str
    status: int | None
    """None if it gave no code, or type, that means one."""

    @classmethod
    def read(cls, body: bytes) -> "BackendError":
        try:
            error = json.loads(body)
        except (ValueError, RecursionError):
            error = body.decode(errors="replace")
        for wrapper in "response", "error":
            error = error.get(wrapper) or error if isinstance(error, dict) else error
        if not isinstance(error, dict):
            return cls(str(error)[:_LONGEST_MESSAGE], None)
        code = str(error.get("code"))
        status = int(code) if code.isascii() and code.isdigit() else _STATUSES.get(str(error.get("type")))
        return cls(str(error.get("message") or error.get("detail") or error)[:_LONGEST_MESSAGE], status)


def internal_error() -> ApiError:
    return ApiError(500, "internal_error", "The router failed on this request; its log says why.")


def out_of_memory() -> ApiError:
    return ApiError(503, "overloaded", "The router holds as many request bodies as it may.", retry_after_s=1)


def shutting_down() -> ApiError:
    return ApiError(503, "shutting_down", "The router is shutting down.", retry_after_s=1)
