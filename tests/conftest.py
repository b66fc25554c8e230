import asyncio

import pytest
import uvloop
from hypothesis import settings

from router.tools.demo.processes import Children
from tests.support.rig import Rig

settings.register_profile("argus", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("argus")


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
async def rig():
    """Starts backends and routers, and afterwards checks that no load is left and no callback failed."""
    failures = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: failures.append(context))
    rig = Rig()
    try:
        yield rig
        await rig.settled()
    finally:
        await rig.close()
    assert not failures


@pytest.fixture
def children():
    with Children() as started:
        yield started
