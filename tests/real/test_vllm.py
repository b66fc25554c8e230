"""Real clients, through the installed command, to two real vLLM servers. The last tests kill the servers."""

import json
import signal
import subprocess
import sysconfig
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import anthropic
import httpx
import openai
import pytest

from router.tools.demo import vllm
from router.tools.demo.processes import Children, free_port
from tests.support.programs import require_program

pytestmark = [pytest.mark.vllm, pytest.mark.timeout(1800)]

MESSAGES = [{"role": "user", "content": "Tell me about the moon."}]
ASK = {"model": vllm.MODEL, "messages": MESSAGES, "temperature": 0, "max_tokens": 16}
NODE = """
import OpenAI from "openai";
const client = new OpenAI({ baseURL: process.argv[1], apiKey: "unused" });
for await (const chunk of await client.chat.completions.create(JSON.parse(process.argv[2])))
  process.stdout.write(chunk.choices[0].delta.content ?? "");
"""


class Pool:
    def __init__(self, children):
        vllm.install(print)
        self._children = children
        self.servers = {name: vllm.start(children, name) for name in vllm.SERVERS}
        for server in self.servers.values():
            server.wait_ready("/health", vllm.READY_S)
        self.url = self.router(self.servers)
        self.client = client_of(self.url)
        self.text = client_of(self.servers["large"].url).chat.completions.create(**ASK).choices[0].message.content

    def router(self, servers, *options, **sections):
        config = json.dumps({"backends": [{"name": name, "url": one.url} for name, one in servers.items()], **sections})
        command, port = Path(sysconfig.get_path("scripts"), "argus"), free_port()
        arguments = ("serve", "--config", self._children.write("backends.yaml", config), "--port", port, *options)
        return self._children.start("argus", [command, *arguments], port).wait_ready("/ready").url


def backends_of(url):
    return {one["name"]: one for one in httpx.get(f"{url}/argus/status").json()["backends"]}


def client_of(url):
    return openai.OpenAI(base_url=f"{url}/v1", api_key="unused", max_retries=0)


def streamed(chunks):
    return "".join(choice.delta.content or "" for chunk in chunks for choice in chunk.choices)


@pytest.fixture(scope="module")
def pool():
    with Children() as children:
        yield Pool(children)


def test_each_server_gives_the_same_text_through_the_router_as_directly(pool):
    client, seen = client_of(pool.router(pool.servers, "--policy=round-robin")), set()
    for _ in range(2):
        reply = client.chat.completions.with_raw_response.create(**ASK)
        seen.add(name := reply.headers["x-argus-backend"])
        direct = client_of(pool.servers[name].url).chat.completions.create(**ASK)
        assert (reply.parse().choices, reply.parse().usage) == (direct.choices, direct.usage)
    assert seen == set(pool.servers)
    assert streamed(pool.client.chat.completions.create(**ASK | {"model": "auto"}, stream=True)) == pool.text
    prompt = {"model": vllm.MODEL, "prompt": "The moon is", "temperature": 0}
    direct = client_of(pool.servers["large"].url).completions.create(**prompt).choices[0].text
    assert "".join(one.choices[0].text for one in pool.client.completions.create(**prompt, stream=True)) == direct


def test_choices_logprobs_and_schemas_pass_through(pool):
    several = pool.client.chat.completions.create(**ASK | {"temperature": 1, "max_tokens": 4}, n=2, logprobs=True)
    assert [bool(choice.logprobs.content) for choice in several.choices] == [True, True]
    chosen = pool.client.chat.completions.create(**ASK, extra_body={"structured_outputs": {"choice": ["red", "blue"]}})
    assert chosen.choices[0].message.content in ("red", "blue")


def test_curl_and_the_node_client(pool, tmp_path):
    command = [require_program("curl"), "-sS", "--http2", f"{pool.url}/v1/chat/completions", "-d", json.dumps(ASK)]
    assert json.loads(subprocess.check_output(command))["choices"][0]["message"]["content"] == pool.text
    subprocess.run([require_program("npm"), "install", "--no-audit", "--prefix", tmp_path, "openai@5"], check=True)
    command = ["node", "--input-type=module", "-e", NODE, f"{pool.url}/v1", json.dumps(ASK | {"stream": True})]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == pool.text


def test_the_anthropic_client(pool):
    client = anthropic.Anthropic(base_url=pool.url, api_key="unused", max_retries=0)
    ask = {"model": vllm.MODEL, "messages": MESSAGES}
    with client.messages.stream(**ask, max_tokens=16, extra_body={"temperature": 0}) as stream:
        message = stream.get_final_message()
    assert message.content[0].text == pool.text
    assert client.messages.count_tokens(**ask).input_tokens == message.usage.input_tokens
    assert httpx.get(f"{pool.url}/argus/status").json()["recent"][-2]["output_tokens"] == 16


def test_stored_responses_and_tokenising(pool):
    client = client_of(pool.router(pool.servers, "--policy=round-robin"))
    ask = {"model": vllm.MODEL, "input": "Hello", "max_output_tokens": 16}
    first = list(client.responses.create(**ask, store=True, stream=True))[-1].response
    for _ in range(2):
        assert client.responses.retrieve(first.id).id == first.id
    assert client.responses.create(**ask, previous_response_id=first.id).usage.input_tokens > first.usage.input_tokens
    tokens = httpx.post(f"{pool.url}/tokenize", json={"prompt": "Hello moon"}).json()["tokens"]
    assert httpx.post(f"{pool.url}/detokenize", json={"tokens": tokens}).json()["prompt"] == "Hello moon"


def test_a_prompt_goes_where_it_fits_and_is_refused_in_vllms_words_where_none_has_room(pool):
    def ask(digits):
        # A digit is a token, so the router's estimate is far too low.
        body = ASK | {"messages": [{"role": "user", "content": "7" * digits}], "max_tokens": 1}
        return httpx.post(f"{pool.url}/v1/chat/completions", json=body, timeout=300)

    assert ask(1050).headers["x-argus-backend"] == "large"
    assert "maximum context length is 2048" in ask(2500).json()["error"]["message"]


def test_a_burst_uses_both_and_the_smaller_server_is_found_to_have_fewer_seats(pool):
    client = client_of(url := pool.router(pool.servers))

    def ask(number):
        body = ASK | {"messages": [{"role": "user", "content": f"Story {number}"}], "max_tokens": 40}
        reply = client.chat.completions.with_raw_response.create(**body, stream=True, extra_body={"ignore_eos": True})
        assert streamed(reply.parse())
        return reply.headers["x-argus-backend"]

    with ThreadPoolExecutor(40) as threads:
        assert set(Counter(threads.map(ask, range(40)))) == set(pool.servers)
    status = backends_of(url)
    assert (status["small"]["seats"], status["small"]["kv_usage"] is None) == (4, False)


def test_the_slower_server_is_measured_as_slower(pool):
    """One server is made slow by being stopped for most of the time, as a hot GPU is throttled."""
    url, slowed = pool.router(pool.servers, "--policy=round-robin"), pool.servers["small"]
    with ThreadPoolExecutor(2) as threads:
        create = client_of(url).chat.completions.create
        answers = [threads.submit(lambda: streamed(create(**ASK, stream=True))) for _ in range(2)]
        while not all(answer.done() for answer in answers):
            slowed.signal(signal.SIGSTOP)
            time.sleep(0.12)
            slowed.signal(signal.SIGCONT)
            time.sleep(0.03)
    status = backends_of(url)
    for measure in "token_s", "step_fixed_s":
        assert status["small"][measure] > status["large"][measure]


def through_a_stall(pool, open_stream):
    """The events of a stream whose server is frozen after the first few."""
    url, events = pool.router(pool.servers, limits={"stall_timeout_s": 3}), []
    with open_stream(url) as stream:
        [victim] = [pool.servers[name] for name, one in backends_of(url).items() if one["in_flight"]]
        try:
            for one in stream:
                events.append(one)
                if len(events) == 8:
                    victim.signal(signal.SIGSTOP)
        finally:
            victim.signal(signal.SIGCONT)
    assert httpx.get(f"{url}/argus/status").json()["counters"]["continuations"]
    return events


def test_a_message_and_a_response_go_on_past_a_frozen_server(pool):
    whole = pool.client.chat.completions.create(**ASK | {"max_tokens": 40})
    text, ask = whole.choices[0].message.content, {"model": vllm.MODEL, "extra_body": {"temperature": 0}}

    def message(url):
        client = anthropic.Anthropic(base_url=url, api_key="unused", max_retries=0)
        return client.messages.stream(**ask, messages=MESSAGES, max_tokens=40)

    final = through_a_stall(pool, message)[-1].message
    assert (final.content[0].text, final.usage.input_tokens) == (text, whole.usage.prompt_tokens)

    def response(url):
        return client_of(url).responses.stream(**ask, input=MESSAGES, max_output_tokens=40)

    final = through_a_stall(pool, response)[-1].response
    assert (final.output_text, final.usage.total_tokens) == (text, whole.usage.total_tokens)


def test_killing_a_server_mid_answer_gives_one_whole_answer_and_the_router_serves_on(pool):
    ask = ASK | {"max_tokens": 48, "stream": True, "stream_options": {"include_usage": True}}
    whole = list(pool.client.chat.completions.create(**ask))
    reply, chunks = pool.client.chat.completions.with_raw_response.create(**ask), []
    victim = reply.headers["x-argus-backend"]
    for chunk in reply.parse():
        chunks.append(chunk)
        if len(chunks) == 8:
            pool.servers[victim].kill()
    assert streamed(chunks) == streamed(whole)
    assert (len({chunk.id for chunk in chunks}), chunks[-1].usage) == (1, whole[-1].usage)
    assert httpx.get(f"{pool.url}/argus/status").json()["counters"]["continuations"] == 1
    assert pool.client.chat.completions.create(**ASK).choices[0].message.content == pool.text
    assert backends_of(pool.url)[victim]["state"] == "down"
