"""The routes that are forwarded. No other is: vLLM has routes that pause it or load code."""

import re
from enum import Enum, auto
from typing import NamedTuple

from router.protocols.chat import ChatReader, ChatWriter
from router.protocols.messages import MessagesReader, MessagesWriter
from router.protocols.replies import Reader, Writer
from router.protocols.responses import ResponsesReader, ResponsesWriter


class Work(Enum):
    """What a route asks of the engine."""

    GENERATION = auto()
    """An answer that the router can forecast, time and resume."""
    OTHER_GENERATION = auto()
    """One that it only passes on."""
    PREFILL = auto()
    NONE = auto()
    """It takes no seat, and so never waits."""


class Endpoint(NamedTuple):
    """One route, and how its requests and replies are read."""

    path: str
    work: Work
    prompt_fields: tuple[str, ...] = ()
    """In the order in which a chat template renders them, which is the order that the cache sees."""
    reader: type[Reader] = Reader
    writer: type[Writer] | None = None
    takes_form: bool = False

    @property
    def generates(self) -> bool:
        return self.work is Work.GENERATION


CHAT = Endpoint("/v1/chat/completions", Work.GENERATION, ("tools", "messages"), ChatReader, ChatWriter)
COMPLETIONS = Endpoint("/v1/completions", Work.GENERATION, ("prompt",), ChatReader, ChatWriter)
MESSAGES = Endpoint("/v1/messages", Work.GENERATION, ("tools", "system", "messages"), MessagesReader, MessagesWriter)
RESPONSES = Endpoint(
    "/v1/responses", Work.GENERATION, ("tools", "instructions", "input"), ResponsesReader, ResponsesWriter
)
STORED_RESPONSE = Endpoint("/v1/responses/{id}", Work.NONE)
REALTIME = Endpoint("/v1/realtime", Work.OTHER_GENERATION)

_ANY_PROMPT = "tools", "messages", "prompt", "input", "token_ids"
_SCORED = "text_1", "text_2", "data_1", "data_2", "queries", "query", "documents", "items"
_OTHER_GENERATION = "/v1/chat/completions/batch /inference/v1/generate /cohere/v2/chat /v1/systemone /invocations"
_AUDIO = "/v1/audio/transcriptions /v1/audio/translations"
_POOLING = "/v1/embeddings /v2/embed /pooling /classify"
_SCORING = "/score /v1/score /rerank /v1/rerank /v2/rerank /generative_scoring"
_TEXT_AND_TOKENS = (
    "/tokenize /detokenize /v1/messages/count_tokens /v1/chat/completions/render /v1/completions/render "
    "/v1/messages/render /v1/responses/render /v1/chat/completions/derender /v1/completions/derender"
)
ENDPOINTS = {
    endpoint.path.encode(): endpoint
    for endpoint in (
        CHAT,
        COMPLETIONS,
        RESPONSES,
        MESSAGES,
        *(Endpoint(path, Work.OTHER_GENERATION, _ANY_PROMPT) for path in _OTHER_GENERATION.split()),
        *(Endpoint(path, Work.OTHER_GENERATION, takes_form=True) for path in _AUDIO.split()),
        *(Endpoint(path, Work.PREFILL, ("input", "inputs", "texts", "messages")) for path in _POOLING.split()),
        *(Endpoint(path, Work.PREFILL, _SCORED) for path in _SCORING.split()),
        *(Endpoint(path, Work.NONE) for path in _TEXT_AND_TOKENS.split()),
    )
}

_STORED = re.compile(rb"/v1/responses/(resp[\w-]{1,200})(/cancel|/input_items)?")
_STORED_METHODS = {None: (b"GET", b"DELETE"), b"/cancel": (b"POST",), b"/input_items": (b"GET",)}


def stored_response_id(method: bytes, path: bytes) -> str | None:
    match = _STORED.fullmatch(path)
    return match[1].decode() if match and method in _STORED_METHODS[match[2]] else None
