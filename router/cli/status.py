"""`argus status`."""

import json

import click

from router.cli.options import json_option, key_option, router_option
from router.cli.remote import ask, print_table


@click.command()
@router_option
@key_option
@json_option
def status(url: str, api_key: str | None, as_json: bool) -> None:
    """Show a running router's pool."""
    state = ask(url, "/argus/status", "backends", api_key)
    if as_json:
        click.echo(json.dumps(state, indent=2))
        return
    columns = (
        "backend",
        "state",
        "models",
        "running",
        "seats",
        "KV %",
        "hits %",
        "TTFT ms",
        "ms/token",
        "use %",
        "budget %",
    )
    scales = {"kv_usage": 100, "cache_hits": 100, "ttft_s": 1000, "token_s": 1000, "capacity_used": 100, "budget": 100}
    rows = [
        [b["name"], b["state"], ", ".join(b["models"]), b["in_flight"], b["seats"]]
        + [b.get(name) and b[name] * scale for name, scale in scales.items()]
        + [b["placed_total"]]
        for b in state["backends"]
    ]
    print_table((*columns, "requests"), rows, f"Policy {state['policy']}, {state['queued']} waiting")
    for backend in state["backends"]:
        if backend["problem"]:
            click.echo(f"{backend['name']}: {backend['problem']}")
