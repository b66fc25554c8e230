"""`argus usage`."""

import json
from urllib.parse import urlencode

import click

from router.cli.options import json_option, key_option, router_option
from router.cli.remote import ask, print_table


@click.command()
@click.option("--from", "first_day", metavar="DATE", help="The first day, in UTC. Default: the first of the month.")
@click.option("--to", "last_day", metavar="DATE", help="The last day. Default: today.")
@router_option
@key_option
@json_option
def usage(first_day: str | None, last_day: str | None, url: str, api_key: str | None, as_json: bool) -> None:
    """Show the tokens and cost of each key and model, and what is left of quotas."""
    report = ask(url, "/argus/usage?" + urlencode({"from": first_day or "", "to": last_day or ""}), "quotas", api_key)
    if as_json:
        click.echo(json.dumps(report, indent=2))
        return
    counts = "requests", "prompt_tokens", "output_tokens"
    rows = [[one["key"], one["model"], *(round(one[name]) for name in counts), one["cost"]] for one in report["usage"]]
    print_table(("key", "model", "requests", "prompt", "output", "cost"), rows, f"{report['from']} to {report['to']}")
    if quotas := [[q["key"], f"{q['unit']} a {q['period']}", q["used"], q["limit"]] for q in report["quotas"]]:
        print_table(("key", "quota", "used", "of"), quotas)
