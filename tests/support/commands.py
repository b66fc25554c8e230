import asyncio
from pathlib import Path

from click.testing import CliRunner

from router.cli import main

ROOT = Path(__file__).parents[2]


def argus(*arguments, status=0):
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output if status else result.stdout


async def argus_aside(*arguments, status=0):
    """For a command that talks to servers in the test's own loop."""
    return await asyncio.to_thread(argus, *arguments, status=status)
