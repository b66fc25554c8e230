"""ARGUS_FUZZ_ROUNDS=1000000 makes the fuzzers run for longer."""

import itertools
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from router.http.events import EventSplitter, data_of
from tests.support.fuzz import ROUNDS, mutate
from tests.support.wire import SAMPLES, feed, h11_reads

CUTS = st.lists(st.integers(0, 10_000), max_size=30)
POST = b"POST / HTTP/1.1\r\nHost: x\r\n"
TOKENS = [
    b"\r\n",
    b"\n",
    b" ",
    b"\t",
    b":",
    b"0",
    b"\0",
    b"\xff",
    b"Content-Length: 3\r\n",
    b"Transfer-Encoding: chunked\r\n",
]


@given(st.lists(st.sampled_from(SAMPLES), min_size=1, max_size=5), CUTS)
def test_pipelined_requests_read_as_in_h11_wherever_they_are_split(requests, cuts):
    wire = feed(data := b"".join(requests), cuts)
    assert (wire.requests, wire.statuses) == (h11_reads(data)[0], [])
    assert len(wire.requests) == len(requests)


@pytest.mark.parametrize(
    "data",
    [
        POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        POST + b"Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        POST + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n",
        POST + b"Content-Length: +1\r\n\r\na",
        POST + b"Content-Length : 1\r\n\r\na",
        POST + b"A: b\r\n folded\r\n\r\n",
        POST + b"A: b\nC: d\r\n\r\n",
        POST + b"Host: y\r\n\r\n",
        b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"GET / HTTP/1.1\r\n\r\n",
        b"CONNECT x:1 HTTP/1.1\r\nHost: x\r\n\r\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
    ],
)
def test_ambiguous_framing_is_refused_and_nothing_after_it_is_read(data):
    wire = feed(SAMPLES[0] + data + SAMPLES[0])
    assert (len(wire.requests), wire.statuses) == (1, [400])


@pytest.mark.parametrize(
    "data",
    [
        POST + b"A: " + b"b" * 200_000,
        b"GET /" + b"a" * 200_000,
        POST + b"".join(b"H%d: 1\r\n" % number for number in range(300)) + b"\r\n",
        POST + b"Transfer-Encoding: chunked\r\n\r\n0\r\nT: " + b"b" * 200_000,
    ],
    ids=["value", "target", "count", "trailer"],
)
def test_headers_without_end_are_refused(data):
    assert feed(data, range(0, len(data), 9000)).statuses == [431]


def test_a_large_packet_of_small_requests_is_not_taken_for_large_headers():
    wire = feed(SAMPLES[1] * 2000 + SAMPLES[0][:20])
    assert (len(wire.requests), wire.statuses) == (2000, [])


def test_fuzzed_requests_are_never_framed_differently_from_h11():
    draw, accepted = random.Random(0), 0
    for _ in range(ROUNDS):
        data = mutate(b"".join(draw.choices(SAMPLES, k=2)), draw, TOKENS)
        wire, (theirs, refused) = feed(data), h11_reads(data)
        assert feed(data, draw.choices(range(300), k=6)).requests == wire.requests, data
        shared = min(len(theirs), len(wire.requests))
        assert wire.requests[:shared] == theirs[:shared], data
        assert refused or len(wire.requests) <= len(theirs), data
        accepted += len(wire.requests) == 2
    assert ROUNDS / 100 < accepted < ROUNDS


@given(st.lists(st.text("ad: é", min_size=1), min_size=1, max_size=8), st.sampled_from(["\n", "\r\n", "\r"]), CUTS)
def test_events_are_found_wherever_they_are_split(payloads, line_end, cuts):
    events = [f"event: x{line_end}data: {payload}{line_end}data:2{line_end * 2}".encode() for payload in payloads]
    stream, splitter = b"".join(events), EventSplitter()
    edges = sorted({0, len(stream), *(cut % len(stream) for cut in cuts)})
    found = [one for start, end in itertools.pairwise(edges) for one in splitter.feed(stream[start:end])]
    assert found == events
    assert [data_of(one).decode() for one in found] == [f"{payload}\n2" for payload in payloads]


@given(st.lists(st.lists(st.sampled_from([b"\n", b"\r", b"a"])).map(b"".join)))
def test_the_splitter_loses_no_byte(packets):
    splitter = EventSplitter()
    assert b"".join(one for packet in packets for one in splitter.feed(packet)) + splitter.pending == b"".join(packets)
