"""One OpenTelemetry span per request, between the client's and the backend's."""

import re
import time
from collections.abc import Mapping

from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.sampling import ParentBasedTraceIdRatio
from opentelemetry.trace import Span, SpanKind, StatusCode, set_span_in_context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from router.observe.history import summary_of
from router.routing.context import RequestContext

_TRACEPARENT = re.compile(rb"(?m)^traceparent: .*\n")
_CONVENTIONAL = {
    "model": "gen_ai.response.model",
    "prompt_tokens": "gen_ai.usage.input_tokens",
    "output_tokens": "gen_ai.usage.output_tokens",
    "status": "http.response.status_code",
    "route": "http.route",
}


class Traces:
    """Exports spans over OTLP. It needs the `otel` extra."""

    def __init__(self, endpoint: str, share: float) -> None:
        resource = Resource.create({"service.name": "argus"})
        self._provider = TracerProvider(ParentBasedTraceIdRatio(share), resource, shutdown_on_exit=False)
        url = endpoint.rstrip("/").removesuffix("/v1/traces") + "/v1/traces"
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(url, timeout=2)))
        self._tracer = self._provider.get_tracer("argus")
        self._propagator = TraceContextTextMapPropagator()

    def start(self, context: RequestContext, method: bytes, headers: Mapping[bytes, bytes]) -> None:
        carrier = {name: headers.get(name.encode(), b"").decode("latin-1") for name in self._propagator.fields}
        name = f"{method.decode()} {context.request.endpoint.path}"
        context.span = span = self._tracer.start_span(name, self._propagator.extract(carrier), SpanKind.SERVER)
        self._propagator.inject(carrier, set_span_in_context(span))
        context.headers = _TRACEPARENT.sub(b"", context.headers) + f"traceparent: {carrier['traceparent']}\r\n".encode()

    def finish(self, context: RequestContext) -> None:
        if not isinstance(span := context.span, Span):
            return
        for name, value in (summary_of(context) | {"moves": [move.reason for move in context.moves] or None}).items():
            if value is not None:
                span.set_attribute(_CONVENTIONAL.get(name, f"argus.{name}"), value)
        if context.first_token_at is not None:
            span.add_event(
                "first token", timestamp=time.time_ns() - int((context.ended_at - context.first_token_at) * 1e9)
            )
        if context.outcome in ("failed", "refused"):
            span.set_status(StatusCode.ERROR)
        span.end()

    def close(self) -> None:
        self._provider.shutdown()
