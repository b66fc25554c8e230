"""Reading `/v1/models`."""

from typing import Any, NamedTuple

import msgspec

from router.errors import ArgusError


class Model(NamedTuple):
    """One model or adapter that a backend serves."""

    id: str
    context_tokens: int | None
    is_adapter: bool
    card: dict[str, Any]
    """The entry as the server gave it."""


def positive_int(value: object) -> int | None:
    return value if type(value) is int and value > 0 else None


def read_models(body: bytes) -> list[Model]:
    try:
        listing = msgspec.json.decode(body)
        # A few hosted APIs give the bare list.
        cards = listing if isinstance(listing, list) and listing else listing["data"] or []
        contexts = {card["id"]: _context_tokens(card) for card in cards}
        if not all(isinstance(name, str) for name in contexts):
            raise TypeError("an id is not a string")
        return [
            Model(card["id"], contexts[card["id"]] or contexts.get(card.get("parent")), bool(card.get("parent")), card)
            for card in cards
        ]
    except (msgspec.DecodeError, KeyError, TypeError, AttributeError, ValueError, RecursionError) as error:
        raise ArgusError("/v1/models did not give a list of models; is this an OpenAI-compatible server?") from error


def _context_tokens(card: dict[str, Any]) -> int | None:
    return positive_int(card.get("max_model_len") or card.get("context_length") or card.get("context_window"))
