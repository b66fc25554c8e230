"""Asking a running router, and printing what it says."""

from collections.abc import Iterable, Sequence
from typing import Any

import httpx
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from router.config.schema import normal_url
from router.errors import ArgusError
from router.tools.bench.report import cell


def ask(url: str, path: str, api_key: str | None, body: object = None, service_class: str | None = None) -> Any:
    headers = {"authorization": f"Bearer {api_key}"} if api_key else {}
    headers |= {"x-argus-class": service_class} if service_class else {}
    try:
        reply = httpx.request("GET" if body is None else "POST", normal_url(url) + path, headers=headers, json=body)
        if reply.is_success:
            return reply.json()
        raise ArgusError(f"{url} answered {reply.status_code}: {reply.json()['error']['message']}")
    except (httpx.HTTPError, ValueError, LookupError, TypeError) as error:
        raise ArgusError(f"no Argus router answers at {url}: {error}") from error


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    table = Table(title=title and Text(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(columns):
        table.add_column(column, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell(value)) for value in row))
    console = Console()
    Console(width=None if console.is_terminal else 200).print(table)
