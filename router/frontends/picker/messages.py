"""The messages of Envoy's external processing protocol, as the endpoint picker's specification uses them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from router.frontends.picker.schema import OVERWRITE, ProcessingResponse
from router.protocols.errors import ApiError

DESTINATION = "x-gateway-destination-endpoint"
_NAMESPACE = "envoy.lb"
_SUBSET_NAMESPACE = "envoy.lb.subset_hint"
# Envoy asks for chunks of at most 64 kB.
_CHUNK_BYTES = 62_000

Message = Any
"""A protocol buffer. Their generated classes have no types."""


def kind_of(request: Message) -> str:
    """Such as `request_body`. It is the field with the lowest number."""
    return str(request.ListFields()[0][0].name)


def headers_of(message: Message) -> list[tuple[bytes, bytes]]:
    return [(one.key.lower().encode(), one.raw_value or one.value.encode()) for one in message.headers.headers]


def _metadata(request: Message, namespace: str, key: str) -> Message:
    known = {one.key: one.value for one in request.metadata_context.filter_metadata}
    return known[namespace][key] if namespace in known and key in known[namespace] else None


def subset_of(request: Message) -> set[str] | None:
    """The only endpoints that may be picked. None if the gateway does not say."""
    subset = _metadata(request, _SUBSET_NAMESPACE, f"{DESTINATION}-subset")
    if subset is None:
        return None
    return {str(one).strip() for one in (subset.split(",") if isinstance(subset, str) else subset)}


def served_by(request: Message) -> str:
    return str(_metadata(request, _NAMESPACE, f"{DESTINATION}-served") or "")


def parse_lines(lines: bytes) -> dict[bytes, bytes]:
    return {name: value for name, _, value in (line.partition(b": ") for line in lines.splitlines())}


def _mutation(added: Mapping[bytes, bytes], removed: Iterable[bytes] = ()) -> dict[str, Any]:
    return {
        "set_headers": [
            {"header": {"key": k.decode(), "raw_value": v}, "append_action": OVERWRITE} for k, v in added.items()
        ],
        "remove_headers": [name.decode() for name in removed if name not in added],
    }


def send_to(endpoints: Iterable[str], added: Mapping[bytes, bytes], removed: Iterable[bytes]) -> Message:
    """The reply to a request's headers. The gateway tries the endpoints in their order."""
    destination = ",".join(endpoints)
    mutation = _mutation({**added, DESTINATION.encode(): destination.encode()}, removed)
    reply = ProcessingResponse(request_headers={"response": {"header_mutation": mutation, "clear_route_cache": True}})
    reply.dynamic_metadata.update({_NAMESPACE: {DESTINATION: destination}})
    return reply


def reply_headers(added: Mapping[bytes, bytes]) -> Message:
    return ProcessingResponse(response_headers={"response": {"header_mutation": _mutation(added)}})


def body(kind: str, data: bytes, is_last: bool) -> Iterator[Message]:
    """`kind` is `request_body` or `response_body`."""
    for start in range(0, len(data) or is_last, _CHUNK_BYTES):
        chunk = {
            "body": data[start : start + _CHUNK_BYTES],
            "end_of_stream": is_last and start + _CHUNK_BYTES >= len(data),
        }
        yield ProcessingResponse(**{kind: {"response": {"body_mutation": {"streamed_response": chunk}}}})


def unchanged(kind: str) -> Message:
    return ProcessingResponse(**{kind: {}})


def answer(status: int, data: bytes, headers: Mapping[bytes, bytes]) -> Message:
    """The gateway sends this to the client, and the request to no backend."""
    mutation = _mutation({b"content-type": b"application/json", **headers})
    return ProcessingResponse(immediate_response={"status": {"code": status}, "headers": mutation, "body": data})


def refusal(error: ApiError, path: bytes, headers: Mapping[bytes, bytes]) -> Message:
    wait = {b"retry-after": error.retry_after} if error.retry_after else {}
    return answer(error.status, error.body_for(path), {**headers, **wait})
