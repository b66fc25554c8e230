"""The picker's gRPC server: external processing, and the health checks that the specification asks for."""

import logging
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1.health_pb2 import HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthServicer, add_HealthServicer_to_server

from router.config.schema import PickerSettings
from router.frontends.picker.conversation import Conversation, Parts
from router.frontends.picker.messages import Message
from router.frontends.picker.schema import SERVICE, ProcessingRequest, ProcessingResponse
from router.protocols.errors import internal_error

_READINESS = "", "readiness", SERVICE

_log = logging.getLogger(__name__)


class _Health(HealthServicer):  # type: ignore[misc]
    def __init__(self, is_ready: Callable[[], bool]) -> None:
        self._is_ready = is_ready

    async def Check(self, request: Message, _: object) -> Message:
        if request.service != "liveness" and request.service not in _READINESS:
            return HealthCheckResponse(status="SERVICE_UNKNOWN")
        is_serving = request.service == "liveness" or self._is_ready()
        return HealthCheckResponse(status="SERVING" if is_serving else "NOT_SERVING")


class Picker:
    """The gateway opens one stream for each HTTP request."""

    def __init__(self, settings: PickerSettings, parts: Parts, is_ready: Callable[[], bool]) -> None:
        self._settings, self._parts, self._is_ready = settings, parts, is_ready
        self.port = settings.port

    async def start(self, host: str, shared: bool) -> None:
        """Raises an `OSError` if it cannot listen."""
        self._server = server = grpc.aio.server(options=[("grpc.so_reuseport", int(shared))])
        process: Any = grpc.stream_stream_rpc_method_handler(
            self._process, ProcessingRequest.FromString, ProcessingResponse.SerializeToString
        )
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, {"Process": process})])
        add_HealthServicer_to_server(_Health(self._is_ready), server)
        address, tls = f"[{host}]:{self.port}" if ":" in host else f"{host}:{self.port}", self._settings.tls
        try:
            if tls is None:
                self.port = server.add_insecure_port(address)
            else:
                pair = Path(tls.key_file).read_bytes(), Path(tls.cert_file).read_bytes()
                self.port = server.add_secure_port(address, grpc.ssl_server_credentials([pair]))
        except RuntimeError as error:
            raise OSError(f"the picker's port {self.port} is taken, or its certificate is not valid") from error
        await server.start()

    async def stop(self) -> None:
        await self._server.stop(None)

    async def _process(self, stream: AsyncIterator[Message], _: object) -> AsyncIterator[Message]:
        conversation = Conversation(self._parts)
        try:
            async for message in stream:
                for reply in await conversation.replies_to(message):
                    yield reply
        except Exception:
            _log.exception("a request failed inside the picker")
            yield conversation.refuse(internal_error())[0]
        finally:
            conversation.close()
