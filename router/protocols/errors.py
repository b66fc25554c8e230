"""The router's own errors, in the shape that each API's clients expect."""

from math import ceil

import msgspec

from router.http.exchange import JSON, Exchange

_TYPES = {401: "authentication_error", 403: "permission_error", 404: "not_found_error", 429: "rate_limit_error"}


class ApiError(Exception):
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
        return msgspec.json.encode({"error": error})

    def anthropic(self) -> bytes:
        kind = {413: "request_too_large", 503: "overloaded_error"}.get(self.status, self.type)
        return msgspec.json.encode({"type": "error", "error": {"type": kind, "message": self.message}})

    def send(self, exchange: Exchange, headers: bytes = b"") -> None:
        if self.retry_after_s is not None:
            headers += b"retry-after: %d\r\n" % max(ceil(self.retry_after_s), 1)
        body = self.anthropic() if exchange.path.startswith(b"/v1/messages") else self.openai()
        exchange.respond(self.status, JSON + headers, body)


def shutting_down() -> ApiError:
    return ApiError(503, "shutting_down", "The router is shutting down.", retry_after_s=1)
