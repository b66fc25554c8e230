"""Making training data by asking a live endpoint."""

import asyncio
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import httpx
import msgspec
from asyncio_throttle.throttler import Throttler
from rich.progress import Progress

from predictor.data import Answer, Row, encode_row, read_rows
from predictor.errors import PredictorError
from predictor.recording import open_for_rows

_TRIES = 4
_TIMEOUT_S = 600.0


class Source(NamedTuple):
    """The endpoint whose answers are collected."""

    url: str
    model: str | None
    api_key: str | None
    max_tokens: int | None
    requests_per_second: float
    concurrency: int


def api_root(url: str) -> str:
    url = url.strip().rstrip("/").removesuffix("/v1")
    return (url if "://" in url else f"http://{url}") + "/v1"


def _identity(row: Row) -> bytes:
    return msgspec.json.encode([row.id, row.messages])


async def collect(rows: Sequence[Row], source: Source, out: Path, progress: Progress) -> list[str]:
    """Appends to `out` the rows that it lacks. Gives what went wrong, a line per row."""
    descriptor, problems = open_for_rows(out), []
    headers = {"authorization": f"Bearer {source.api_key}"} if source.api_key else {}
    throttler = Throttler(1, period=1 / source.requests_per_second, retry_interval=0.005)

    async def work(client: httpx.AsyncClient, model: str, todo: Iterator[tuple[int, Row]]) -> None:
        for number, row in todo:
            try:
                answer = await _ask(client, throttler, row.request | {"model": model}, source.max_tokens)
                os.write(descriptor, encode_row(msgspec.structs.replace(row, answers={model: answer})))
            except PredictorError as error:
                problems.append(f"row {number}: {error}")
            progress.advance(bar)

    try:
        async with httpx.AsyncClient(base_url=api_root(source.url), headers=headers, timeout=_TIMEOUT_S) as client:
            model = await _served_model(client, source)
            done = Counter(_identity(row) for row in read_rows([out]) if model in row.answers)
            missing = []
            for number, row in enumerate(rows, 1):
                done[_identity(row)] -= 1
                if done[_identity(row)] < 0:
                    missing.append((number, row))
            bar = progress.add_task(f"Asking {model}", total=len(rows), completed=len(rows) - len(missing))
            todo = iter(missing)
            await asyncio.gather(*(work(client, model, todo) for _ in range(source.concurrency)))
    finally:
        os.close(descriptor)
    return problems


async def _served_model(client: httpx.AsyncClient, source: Source) -> str:
    try:
        listed = (await client.get("/models")).raise_for_status().json()["data"]
        return source.model or str(listed[0]["id"])
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, LookupError) as error:
        raise PredictorError(f"{source.url} does not list its models: {error}") from error


async def _ask(client: httpx.AsyncClient, throttler: Throttler, body: dict[str, object], most: int | None) -> Answer:
    problem = ""
    for tries in range(_TRIES):
        await asyncio.sleep(0.25 * (2**tries - 1))
        try:
            async with throttler:
                reply = await client.post("/chat/completions", json=body | ({"max_tokens": most} if most else {}))
            if reply.is_success:
                fields = reply.json()
                cut = fields["choices"][0]["finish_reason"] == "length"
                return Answer(fields["usage"]["completion_tokens"], censored=cut)
        except (httpx.HTTPError, ValueError, LookupError, TypeError) as error:
            problem = repr(error)
            continue
        problem = f"{reply.status_code} {reply.text[:200]}"
        if reply.is_client_error and reply.status_code != 429:
            break
    raise PredictorError(problem)
