"""Recorded traffic: Azure's and Mooncake's traces as they are, and a coding agent's sessions made smaller."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec

from benchmarks.datasets.files import DataError, Files, matching, read_json, typed
from router.errors import ArgusError
from router.tools.bench.traces import read_trace


def _checked_trace(path: Path) -> bytes:
    try:
        read_trace(path)
    except ArgusError as error:
        raise DataError(str(error)) from error
    return path.read_bytes()


def azure(checkout: Path) -> Files:
    for name in "AzureLLMInferenceTrace_conv.csv", "AzureLLMInferenceTrace_code.csv":
        yield f"traces/{name}", _checked_trace(checkout / "data" / name)


def mooncake(checkout: Path) -> Files:
    path = checkout / "FAST25-release/traces/conversation_trace.jsonl"
    yield "traces/mooncake_conversation.jsonl.gz", _checked_trace(path)


def _runs(ids: Iterable[int]) -> list[list[int]]:
    """Each stretch of consecutive ids, as its first id and its length."""
    runs: list[list[int]] = []
    for block in ids:
        if runs and block == sum(runs[-1]):
            runs[-1][1] += 1
        else:
            runs.append([block, 1])
    return runs


def _shorten(session: dict[str, Any], place: str) -> None:
    """Replaces `hash_ids` in every request. A sub-agent is a request that has requests of its own."""
    session["requests"] = typed(session.get("requests"), list[dict[str, Any]], f"{place}, `requests`")
    for number, request in enumerate(session["requests"], 1):
        if "requests" in request:
            _shorten(request, f"{place}, request {number}")
        if "hash_ids" in request:
            ids = typed(request.pop("hash_ids"), list[int], f"{place}, request {number}, `hash_ids`")
            request["hash_runs"] = _runs(ids)


def coding_sessions(checkout: Path) -> Files:
    lines = []
    for path in matching(checkout, "traces/trace_*.json"):
        for session in read_json(path, dict[str, Any]):
            _shorten(session, str(path))
            lines.append(msgspec.json.encode(session) + b"\n")
    yield "traces/coding-sessions.jsonl.gz", b"".join(lines)
