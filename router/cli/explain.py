"""`argus explain`."""

import json

import click

from router.cli.options import json_option, key_option, router_option
from router.cli.remote import ask, print_table


@click.command()
@click.argument("prompt")
@click.option("--model", default="auto", help="A model, an alias or auto.")
@click.option("--class", "service_class", help="fast, balanced, best or one of your own.")
@click.option("--max-tokens", type=click.IntRange(1), help="The request's max_tokens.")
@router_option
@key_option
@json_option
def explain(
    prompt: str,
    model: str,
    service_class: str | None,
    max_tokens: int | None,
    url: str,
    api_key: str | None,
    as_json: bool,
) -> None:
    """Show where a prompt would go and why, without sending it."""
    body = {"model": model, "messages": [{"role": "user", "content": prompt}], "max_tokens": max_tokens}
    answer = ask(url, "/argus/explain", "candidates", api_key, body, service_class)
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    for name, forecast in answer["forecasts"].items():
        click.echo(f"{name}: about {forecast['median']:.0f} tokens (p90 {forecast['p90']:.0f})")
    # A term that is 0 for every candidate says nothing.
    terms = ["total", *dict.fromkeys(term for one in answer["candidates"] for term in one["terms"] if one[term])]
    rows = [
        [
            one["backend"],
            *(one[term] for term in terms),
            one["predicted_tokens"],
            one["predicted_latency_s"],
            one["barred"],
        ]
        for one in answer["candidates"]
    ]
    print_table(("backend", *terms, "tokens", "latency s", "barred"), rows, f"Cost in seconds, class {answer['class']}")
    click.echo(f"It would go to {answer['backend']}." if answer["backend"] else "No backend can take it now.")
