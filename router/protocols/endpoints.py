"""The routes that are forwarded. No other is: vLLM has routes that pause it or load code."""

import re
from typing import NamedTuple

from router.protocols.replies import CompletionReader, MessagesReader, Reader, ResponsesReader


class Endpoint(NamedTuple):
    path: str
    prompt_fields: tuple[str, ...] = ()
    """In the order in which a chat template renders them, which is the order that the cache sees."""
    generates: bool = False
    uses_engine: bool = True
    reader: type[Reader] = CompletionReader


CHAT = Endpoint("/v1/chat/completions", ("tools", "messages"), generates=True)
COMPLETIONS = Endpoint("/v1/completions", ("prompt",), generates=True)
RESPONSES = Endpoint("/v1/responses", ("tools", "instructions", "input"), True, reader=ResponsesReader)
STORED_RESPONSE = Endpoint("/v1/responses/{id}", uses_engine=False, reader=ResponsesReader)

_SCORED = "text_1", "text_2", "data_1", "data_2", "queries", "query", "documents", "items"
ENDPOINTS = {
    endpoint.path.encode(): endpoint
    for endpoint in (
        CHAT,
        COMPLETIONS,
        RESPONSES,
        Endpoint("/v1/messages", ("tools", "system", "messages"), True, reader=MessagesReader),
        Endpoint("/v1/embeddings", ("input", "messages")),
        *(Endpoint(path, _SCORED) for path in ("/score", "/v1/score", "/rerank", "/v1/rerank", "/v2/rerank")),
        *(Endpoint(path, uses_engine=False) for path in ("/tokenize", "/detokenize", "/v1/messages/count_tokens")),
    )
}

_STORED = re.compile(rb"/v1/responses/(resp[\w-]{1,200})(/cancel|/input_items)?")
_STORED_METHODS = {None: (b"GET", b"DELETE"), b"/cancel": (b"POST",), b"/input_items": (b"GET",)}


def stored_response_id(method: bytes, path: bytes) -> str | None:
    match = _STORED.fullmatch(path)
    return match[1].decode() if match and method in _STORED_METHODS[match[2]] else None
