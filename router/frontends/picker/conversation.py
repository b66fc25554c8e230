"""One HTTP request, as the gateway tells of it: its headers and body, and then those of its reply."""

import asyncio
import os
from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from router.frontends.gateway import LONGEST_REQUEST_ID
from router.frontends.keys import offered_keys
from router.frontends.picker import messages
from router.frontends.picker.messages import Message
from router.http.budget import Lease
from router.protocols.endpoints import ENDPOINTS, STORED_RESPONSE, stored_response_id
from router.protocols.errors import ApiError, out_of_memory
from router.protocols.requests import InferenceRequest
from router.proxy.picked import PickedRequest
from router.proxy.shared import Shared
from router.routing.admission import Admission, Arrival
from router.routing.context import RequestContext
from router.routing.rights import may_use
from router.routing.tenants import Tenant, Tenants

# The body goes on decompressed, and the reply must come so.
_REMOVED = b"content-encoding", b"accept-encoding", b"x-argus-class"
_KEYS = b"authorization", b"x-api-key"


class Parts(NamedTuple):
    """What the picker shares with the proxy."""

    tenants: Tenants
    admission: Admission
    shared: Shared


class _Admitted:
    """Waits for admission."""

    def __init__(self) -> None:
        self.future: asyncio.Future[RequestContext] = asyncio.get_running_loop().create_future()

    @property
    def has_left(self) -> bool:
        return self.future.done()

    def admitted(self, context: RequestContext) -> None:
        self.future.set_result(context)

    def refused(self, error: Exception) -> None:
        if not self.has_left:
            self.future.set_exception(error)


class Conversation:
    """Give it each of the gateway's messages, and `close` it. Both bodies must be streamed in full duplex."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._lease = parts, Lease(parts.shared.budget)
        self._headers: dict[bytes, bytes] = {}
        self._path = self._request_id = b""
        self._body = bytearray()
        self._subset: set[str] | None = None
        self._tenant: Tenant | None = None
        self._request: PickedRequest | None = None
        self._unsent_head: Message = None
        self._is_answered = False

    async def replies_to(self, message: Message) -> Iterable[Message]:
        kind = messages.kind_of(message)
        try:
            if self._is_answered:
                # The gateway may show the picker its own answer.
                return self._unchanged(kind, getattr(message, kind))
            if kind.startswith("request_"):
                return await self._from_client(kind, message)
            return self._from_backend(kind, message)
        except ApiError as error:
            return self.refuse(error)

    def refuse(self, error: ApiError) -> list[Message]:
        self._is_answered = True
        return [messages.refusal(error, self._path, self._own_headers())]

    def close(self) -> None:
        self._lease.release()
        if self._request is not None:
            self._request.close()

    def _unchanged(self, kind: str, part: Message) -> Iterable[Message]:
        if kind.startswith("request_"):
            return ()
        return (
            messages.body(kind, part.body, part.end_of_stream)
            if kind == "response_body"
            else [messages.unchanged(kind)]
        )

    def _own_headers(self) -> dict[bytes, bytes]:
        return messages.parse_lines(self._tenant.limit_headers()) if self._tenant else {}

    # The request

    async def _from_client(self, kind: str, message: Message) -> list[Message]:
        part = getattr(message, kind)
        if kind == "request_headers":
            self._subset = messages.subset_of(message)
            if listing := self._screen(dict(messages.headers_of(part))):
                self._is_answered = True
                return [listing]
        elif kind == "request_body":
            self._collect(part.body)
        if kind != "request_trailers" and not part.end_of_stream:
            return []
        head, body = await self._pick()
        if kind == "request_headers":
            return [head]
        chunks = messages.body("request_body", body, is_last=kind == "request_body")
        return [head, *chunks, *([messages.unchanged(kind)] if kind == "request_trailers" else ())]

    def _screen(self, headers: dict[bytes, bytes]) -> Message:
        """Gives the answer, if the picker has it itself."""
        self._headers, method = headers, headers.get(b":method", b"")
        self._path = path = headers.get(b":path", b"").partition(b"?")[0]
        self._request_id = headers.get(b"x-request-id", b"")[:LONGEST_REQUEST_ID] or os.urandom(16).hex().encode()
        self._tenant = tenant = self._parts.tenants.identify(offered_keys(headers, method))
        if (method, path) == (b"GET", b"/v1/models"):
            cards = [card for name, card in self._parts.shared.pool.model_cards().items() if may_use(tenant, name)]
            return messages.answer(200, msgspec.json.encode({"object": "list", "data": cards}), {})
        if not (method == b"POST" and path in ENDPOINTS) and not stored_response_id(method, path):
            raise ApiError(404, "unknown_route", f"There is no route {path[:200].decode(errors='replace')}.")
        tenant.admit()
        return None

    def _collect(self, data: bytes) -> None:
        self._body += data
        if len(self._body) > (most := self._parts.shared.pool.limits.max_body_bytes):
            raise ApiError(413, "invalid_http", f"The body is larger than {most} bytes.")
        if not self._lease.resize(len(self._body)):
            raise out_of_memory()

    async def _pick(self) -> tuple[Message, bytes]:
        if self._tenant is None:
            raise ApiError(500, "misconfigured", "The gateway must send the picker the request's headers.")
        admitted, endpoint, request = _Admitted(), ENDPOINTS.get(self._path, STORED_RESPONSE), None
        if response_id := stored_response_id(self._headers[b":method"], self._path):
            request = InferenceRequest.about_response(response_id)
        body, self._body = bytes(self._body), bytearray()
        self._parts.admission.submit(
            Arrival(
                endpoint, body, self._headers, self._tenant, self._request_id, admitted, self._lease.resize, request
            )
        )
        self._request = picked = PickedRequest(self._parts.shared, await admitted.future)
        body = await picked.pick(self._subset)
        added = messages.parse_lines(picked.backends[0].config.header_lines)
        removed = _REMOVED + (_KEYS if self._tenant.id else ())
        return messages.send_to([one.config.endpoint for one in picked.backends], added, removed), body

    # The reply

    def _from_backend(self, kind: str, message: Message) -> list[Message]:
        part, request = getattr(message, kind), self._request
        if request is None or not request.backends:
            return list(self._unchanged(kind, part))
        if kind == "response_headers":
            headers = messages.headers_of(part)
            status = int(dict(headers).get(b":status", b"502"))
            backend = request.begin_reply(status, headers, messages.served_by(message))
            own = self._own_headers() | messages.parse_lines(backend.reply_header)
            own[b"x-argus-predicted-tokens"] = b"%d" % round(request.context.job.predicted_tokens)
            # Held until there is something to say, so that an aborted answer can still become an error.
            self._unsent_head = messages.reply_headers(own)
        is_last = kind == "response_trailers" or part.end_of_stream
        data = request.read(part.body if kind == "response_body" else b"", is_last)
        if request.error is not None:
            raise request.error
        if not (data or is_last):
            return []
        replies, self._unsent_head = [self._unsent_head] if self._unsent_head else [], None
        if kind != "response_headers":
            replies += messages.body("response_body", data, is_last and kind == "response_body")
        return [*replies, messages.unchanged(kind)] if kind == "response_trailers" else replies
