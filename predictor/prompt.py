"""The bounded part of a request that the predictor reads, in any of the APIs' shapes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

# Characters kept at each end. Instructions stand at the start or the end of a long text, seldom between.
_ASK_END = 380
_SYSTEM_END = 90
_PREVIOUS_END = 40
_RECENT_TURNS = 6
_PARTS_END = 4
_EFFORT = {"none": -1.0, "minimal": -0.5, "low": 0.3, "medium": 0.7, "high": 1.0, "xhigh": 1.3}
_REASONING_FIELDS = frozenset(("reasoning_effort", "reasoning", "chat_template_kwargs", "thinking"))
LIMIT_FIELDS = "max_completion_tokens", "max_tokens", "max_output_tokens"


class Prompt(NamedTuple):
    """The ends of a request's last turn, and a few facts about the rest."""

    ask: str
    """The last turn."""
    ask_chars: int
    context: str = ""
    """The system prompt and the user's turn before."""
    system_chars: int = 0
    last_answer_chars: int = 0
    turns: int = 1
    tools: int = 0
    after_tool: bool = False
    structured: bool = False
    reasoning: float = 0.0
    raw: bool = False
    """A text to continue, not a chat."""
    max_tokens: int | None = None

    @classmethod
    def from_request(cls, body: Mapping[str, Any]) -> "Prompt":
        """Never fails: what has an unexpected shape is left out."""
        messages = body.get("messages") or body.get("input")
        if not isinstance(messages, list) or not messages:
            messages = [{"role": "user", "content": messages or body.get("prompt")}]
        first, last = _mapping(messages[0]), _mapping(messages[-1])
        system = body.get("system") or body.get("instructions")
        if len(messages) > 1 and first.get("role") in ("system", "developer"):
            system = first.get("content")
        earlier = {str(_mapping(m).get("role")): _mapping(m).get("content") for m in messages[-_RECENT_TURNS:-1]}
        ask, ask_chars = _text(last.get("content") or last.get("output"), _ASK_END)
        system, system_chars = _text(system, _SYSTEM_END)
        tools = body.get("tools")
        shape = _mapping(body.get("response_format") or _mapping(body.get("text")).get("format")).get("type")
        limits = [limit for name in LIMIT_FIELDS if type(limit := body.get(name)) is int and 0 <= limit < 2**31]
        return cls(
            ask,
            ask_chars,
            f"{system} {_text(earlier.get('user'), _PREVIOUS_END)[0]}",
            system_chars,
            _text(earlier.get("assistant"), 1)[1],
            len(messages) - bool(system_chars and first.get("role") != "user"),
            len(tools) if isinstance(tools, list) else 0,
            last.get("role") == "tool" or last.get("type") == "function_call_output",
            shape in ("json_object", "json_schema") or bool(body.get("structured_outputs")),
            _reasoning(body),
            "prompt" in body,
            limits[0] if limits else None,
        )


def _mapping(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, dict) else {}


def _text(content: Any, end: int) -> tuple[str, int]:
    """Both ends of a string or of a list of parts, and its whole length."""
    if content is None:
        return "", 0
    if isinstance(content, list):
        parts = content if len(content) <= 2 * _PARTS_END else content[:_PARTS_END] + content[-_PARTS_END:]
        texts = [text for part in parts if isinstance(text := _mapping(part).get("text", part), str)]
        return _ends("\n".join(_ends(text, end) for text in texts), end), sum(map(len, texts))
    return (_ends(content, end), len(content)) if isinstance(content, str) else ("", 0)


def _ends(text: str, end: int) -> str:
    if len(text) > 2 * end:
        text = f"{text[:end]} {text[-end:]}"
    if text.isascii():
        return text
    # Other scripts take several tokens a character, so there the bound is on bytes.
    data = text.encode(errors="ignore")
    return (data if len(data) <= 2 * end else data[:end] + b" " + data[-end:]).decode(errors="ignore")


def _reasoning(body: Mapping[str, Any]) -> float:
    if _REASONING_FIELDS.isdisjoint(body):
        return 0.0
    if effort := body.get("reasoning_effort") or _mapping(body.get("reasoning")).get("effort"):
        return _EFFORT.get(str(effort), 0.7)
    thinking = _mapping(body.get("chat_template_kwargs")).get("enable_thinking")
    thinking = _mapping(body.get("thinking")).get("type", thinking)
    return 0.0 if thinking is None else -1.0 if thinking in (False, "disabled") else 0.7
