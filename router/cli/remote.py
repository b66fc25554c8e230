"""Asking a running router, and printing what it says."""

import os
import textwrap
from collections.abc import Sequence
from typing import Any

import click
import httpx
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from router.config.schema import normal_url
from router.errors import ArgusError
from router.tools.bench.report import cell

_PIPE_WIDTH = 200


def ask(
    url: str, path: str, expected: str, api_key: str | None, body: object = None, service_class: str | None = None
) -> Any:
    """`expected` is a field that the answer has if it is Argus that answers."""
    headers = {"authorization": f"Bearer {api_key}"} if api_key else {}
    headers |= {"x-argus-class": service_class} if service_class else {}
    try:
        reply = httpx.request("GET" if body is None else "POST", normal_url(url) + path, headers=headers, json=body)
        if reply.is_success and expected in reply.json():
            return reply.json()
        if reply.is_success or "error" not in reply.text:
            raise ArgusError(f"{url} is no Argus router: it answered {reply.status_code} {reply.text[:80]!r}")
        raise ArgusError(f"{url} answered {reply.status_code}: {reply.json()['error']['message']}")
    except (httpx.HTTPError, ValueError, LookupError, TypeError) as error:
        raise ArgusError(f"no Argus router answers at {url}: {error}") from error


def print_table(columns: Sequence[str], rows: Sequence[Sequence[object]], title: str | None = None) -> None:
    table = Table(title=title and Text(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(columns):
        table.add_column(column, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell(value)) for value in row))
    console = Console()
    if not console.is_terminal and "COLUMNS" not in os.environ:
        console.width = _PIPE_WIDTH
    if Console(width=10_000).measure(table).maximum <= console.width:
        console.print(table)
        return
    # Too wide, and figures must not break across lines. So each row becomes a paragraph.
    lines = [title] if title else []
    for name, *values in rows:
        facts = [f"{column}: {cell(value)}" for column, value in zip(columns[1:], values, strict=False) if value != ""]
        text = ", ".join(fact.replace(" ", "\0") for fact in facts)
        body = textwrap.wrap(text, console.width - 2, break_long_words=False, break_on_hyphens=False)
        lines += [cell(name), *("  " + line.replace("\0", " ") for line in body)]
    click.echo("\n".join(lines))
