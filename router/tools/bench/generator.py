"""The load generator. In an open loop, each request leaves at its planned time, whatever became of the others."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from router.config.schema import normal_url
from router.engines.models import read_models
from router.errors import ArgusError
from router.http.client import Headers, Origin, TransportError
from router.http.events import EventSplitter, data_of
from router.protocols.chat import ChatReader
from router.protocols.replies import EventKind
from router.tools.bench.results import Sample
from router.tools.bench.sessions import ClosedLoop
from router.tools.bench.workload import Planned


class Target(NamedTuple):
    """The endpoint under test, and what is sent with every request."""

    url: str
    model: str | None = None
    """None: ask the endpoint. Empty: name none."""
    api_key: str | None = None
    service_class: str | None = None
    max_tokens: int | None = None
    stream: bool = True
    timeout_s: float = 600.0
    session_header: str | None = None
    """The header in which each session gives its name."""

    def origin(self) -> Origin:
        headers = {"authorization": self.api_key and f"Bearer {self.api_key}", "x-argus-class": self.service_class}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items() if value)
        try:
            return Origin(normal_url(self.url), f"content-type: application/json\r\n{lines}".encode())
        except ValueError as error:
            raise ArgusError(f"{self.url}: {error}") from None

    def body(self, planned: Planned) -> bytes:
        fields: dict[str, Any] = {"model": self.model} if self.model else {}
        fields |= {**planned.fields, "messages": planned.messages}
        if planned.forced_tokens:
            fields |= {"max_tokens": min(planned.forced_tokens, self.max_tokens or 2**31), "ignore_eos": True}
        elif self.max_tokens:
            fields["max_tokens"] = min(self.max_tokens, fields.get("max_tokens") or self.max_tokens)
        if self.stream:
            fields |= {"stream": True, "stream_options": {"include_usage": True}}
        return msgspec.json.encode(fields)


class _Named(msgspec.Struct):
    model: str = ""


class Listening:
    """Times one reply. `done` gets it when it is over, well or badly."""

    def __init__(self, sample: Sample, due: float, done: Callable[["Listening"], None]) -> None:
        self.sample, self.reader = sample, ChatReader()
        self._due, self._done = due, done
        self._events: EventSplitter | None = None
        self.body = bytearray()
        self._status = 0

    def on_head(self, status: int, headers: Headers) -> None:
        fields, self._status = dict(headers), status
        self.sample.backend = fields.get(b"x-argus-backend", b"").decode(errors="replace")
        if status == 200 and b"event-stream" in fields.get(b"content-type", b""):
            self._events = EventSplitter()

    def on_body(self, data: bytes) -> None:
        if self._events is None:
            self.body += data
            return
        for event in self._events.feed(data):
            if self.reader.read_usual(event) is not None:
                continue
            if self.reader.read_event(event) in (EventKind.ERROR, EventKind.ABORTED):
                self.sample.error = "error in the stream"
            elif self.reader.events and self.sample.ttft_s is None:
                self.sample.ttft_s = time.monotonic() - self._due
                self._name_model(data_of(event))

    def _name_model(self, data: bytes) -> None:
        try:
            self.sample.model = msgspec.json.decode(data, type=_Named).model
        except msgspec.DecodeError:
            self.sample.error = "not JSON"

    def on_end(self, data: bytes) -> None:
        self.on_body(data)
        if self._status != 200:
            self.sample.error = f"HTTP {self._status}"
        elif self._events is None:
            self.reader.read_whole(bytes(self.body))
            self._name_model(bytes(self.body))
        elif not self.reader.finished_sequences:
            self.sample.error = self.sample.error or "stream cut short"
        self._finish()

    def on_error(self, error: TransportError) -> None:
        self.sample.error = str(error)
        self._finish()

    def _finish(self) -> None:
        self.sample.latency_s = time.monotonic() - self._due
        self.sample.prompt_tokens = self.reader.usage.prompt_tokens or 0
        self.sample.output_tokens = self.reader.usage.output_tokens or self.reader.events
        self.sample.cached_tokens = self.reader.usage.cached_tokens
        self._done(self)


async def choose_model(origin: Origin, url: str) -> str:
    try:
        reply = await origin.fetch(b"/v1/models", 10.0)
        names = [model.id for model in read_models(reply.body)] if reply.status == 200 else []
    except ArgusError as error:
        raise ArgusError(f"{url}: {error}") from error
    if not names:
        raise ArgusError(f"{url}: /v1/models gave {reply.status} and no model; try --model or --api-key")
    return "auto" if "auto" in names else names[0]


class _Sender:
    """Sends requests to one target, and keeps the clock of the run."""

    def __init__(self, target: Target, origin: Origin, advance: Callable[[], None]) -> None:
        self._target, self._origin, self._advance = target, origin, advance
        self._began = time.monotonic()

    @property
    def now_s(self) -> float:
        return time.monotonic() - self._began

    async def send(self, planned: Planned, start_s: float, session: int | None = None) -> Sample:
        target, over = self._target, asyncio.Event()
        sample = Sample(start_s, late_s=max(self.now_s - start_s, 0.0), session=session)
        listening = Listening(sample, self._began + start_s, lambda _: over.set())
        name = target.session_header
        headers = f"{name}: session-{session}\r\n".encode() if name and session is not None else b""
        call = self._origin.request(b"POST", b"/v1/chat/completions", headers, target.body(planned), listening)
        try:
            async with asyncio.timeout(target.timeout_s):
                await over.wait()
        except TimeoutError:
            listening.on_error(TransportError("timed out"))
        finally:
            call.cancel()
        if (answer := planned.answers.get(sample.model)) is not None:
            sample.quality = answer.quality
        self._advance()
        return sample

    async def open_loop(self, plan: Sequence[Planned]) -> list[Sample]:
        async with asyncio.TaskGroup() as group:
            tasks = []
            for planned in plan:
                if (wait_s := planned.start_s - self.now_s) > 0:
                    await asyncio.sleep(wait_s)
                tasks.append(group.create_task(self.send(planned, planned.start_s)))
        return [task.result() for task in tasks]

    async def closed_loop(self, loop: ClosedLoop) -> list[Sample]:
        sessions, samples = enumerate(loop.sessions), list[Sample]()

        async def agent() -> None:
            for number, turns in sessions:
                for planned in turns:
                    start_s = self.now_s + planned.start_s
                    await asyncio.sleep(planned.start_s)
                    samples.append(await self.send(planned, start_s, number))

        await asyncio.gather(*(agent() for _ in range(loop.agents)))
        return samples


async def generate(
    target: Target, plan: Sequence[Planned] | ClosedLoop, advance: Callable[[], None] = lambda: None
) -> list[Sample]:
    origin = target.origin()
    if target.model is None:
        target = target._replace(model=await choose_model(origin, target.url))
    sender = _Sender(target, origin, advance)
    try:
        return await (sender.closed_loop(plan) if isinstance(plan, ClosedLoop) else sender.open_loop(plan))
    finally:
        origin.close()
