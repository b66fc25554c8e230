import asyncio

import pytest

from router.http.client import Origin

BODY = bytes(range(256)) * 8000


class Pieces:
    """Notes in which turn of the loop each piece of a reply comes."""

    def __init__(self):
        self.by_turn, self.over = [b""], asyncio.get_running_loop().create_future()
        self._next_turn()

    def _next_turn(self):
        if not self.over.done():
            self.by_turn += [b""] * bool(self.by_turn[-1])
            asyncio.get_running_loop().call_soon(self._next_turn)

    def on_head(self, status, headers):
        pass

    def on_body(self, data):
        self.by_turn[-1] += data

    def on_end(self, data):
        self.on_body(data)
        self.over.set_result(None)

    def on_error(self, error):
        self.over.set_exception(error)


@pytest.mark.parametrize("framing", [b"content-length: %d" % len(BODY), b"connection: close"])
async def test_a_flood_comes_whole_and_leaves_the_loop_its_turns(framing):
    async def flood(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\n%b\r\n\r\n%b" % (framing, BODY))
        writer.close()

    async with await asyncio.start_server(flood, "127.0.0.1", 0) as server:
        origin, pieces = Origin(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"), Pieces()
        origin.request(b"GET", b"/", b"", b"", pieces)
        await pieces.over
        origin.close()
    assert b"".join(pieces.by_turn) == BODY
    assert max(map(len, pieces.by_turn)) <= 64 << 10
