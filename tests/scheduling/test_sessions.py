from collections import Counter
from random import Random

import pytest

from router.scheduling.jobs import LoadReport, Outcome
from router.scheduling.settings import ServiceClass
from tests.support.scheduling import Agent, Bench
from tests.support.simulation import run_agents


def cached_tokens(bench, job):
    return max((match.cached_tokens for match in bench.scheduler.backends.caches.match(job)), default=0)


def crowded(**settings):
    """A backend whose cache is taken by two running sessions, of 40,000 and 45,000 tokens."""
    bench = Bench("a", **settings).with_kv_memory(100_000)
    late, *members = (Agent(bench, tokens) for tokens in (10_000, 40_000, 45_000))
    assert [agent.ask() for agent in members] == ["a", "a"]
    return bench, late, members


def test_a_prompt_that_extends_another_is_its_next_turn_and_finds_exactly_that_cached():
    agent = Agent(bench := Bench("a", "b"), 30_000)
    agent.ask()
    agent.end()
    first, job = agent.job, agent.next_job(500)
    bench.scheduler.explain(job, 0.0)
    assert (job.session, cached_tokens(bench, job)) == (first.session, pytest.approx(30_000))


def test_a_session_survives_an_edit_of_its_last_message():
    agent = Agent(Bench("a"), 30_000)
    for _ in range(2):
        agent.ask()
        agent.end()
    session, agent.messages[-1] = agent.job.session, b"shortened"
    agent.ask()
    assert agent.job.session is session


def test_a_second_request_on_a_history_whose_turn_is_open_is_a_session_of_its_own():
    agent = Agent(Bench("a", "b"), 30_000)
    home, first = agent.ask(), agent.job
    assert (agent.ask(), agent.job.session is first.session) == (home, False)


def test_a_name_keeps_a_session_whose_history_was_rewritten_but_only_within_one_key():
    agent = Agent(Bench("a"), 30_000, session_name="s", tenant="blue")
    session, agent.messages = agent.job.session, [b"a summary"]
    for tenant in "red", "blue":
        agent.ask(tenant=tenant)
        assert (agent.job.session is session) == (tenant == "blue")


def test_a_stored_history_counts_as_part_of_the_prompt():
    bench = Bench("a")
    bench.send(first := bench.job(prompt=9000, stores_history=True, stored_as="resp_1"))
    bench.scheduler.finish(first, 0.0, Outcome.COMPLETED, 500)
    bench.send(second := bench.job(prompt=20, stores_history=True, continues="resp_1"))
    assert (second.session, second.prompt_tokens) == (first.session, 9520)
    assert second.predicted_ttft_s < first.predicted_ttft_s / 10


def test_a_turn_is_held_until_a_session_ends_and_members_and_short_requests_pass_it():
    bench, late, (small, _) = crowded()
    assert (late.ask(), bench.where(prompt=300)) == (None, "a")
    small.end()
    assert (small.ask(), bench.scheduler.held()) == ("a", [late.job])
    small.end()
    bench.pass_time(25)
    assert bench.scheduler.schedule(bench.now) == [late.job]


@pytest.mark.parametrize(
    ("settings", "wants", "limit_s"),
    [({"max_hold_s": 5}, "balanced", 5), ({"max_wait_s": 8}, "balanced", 6), ({}, ServiceClass(ttft_target_s=4), 2)],
)
def test_a_hold_is_bounded(settings, wants, limit_s):
    bench, late, _ = crowded(**settings)
    late.ask(wants=wants)
    bench.pass_time(limit_s - 0.25)
    assert bench.scheduler.schedule(bench.now) == []
    bench.pass_time(0.25)
    assert [job.candidate.backend for job in bench.scheduler.schedule(bench.now)] == ["a"]


@pytest.mark.parametrize("settings", [{"max_hold_s": 0}, {"max_queue": 0}])
def test_holding_can_be_turned_off(settings):
    assert crowded(**settings)[1].ask() == "a"


def test_nothing_is_held_for_an_idle_backend_nor_for_one_without_a_prefix_cache():
    bench, late, members = crowded()
    for agent in members:
        agent.end()
    assert late.ask() == "a"
    bench, late, _ = crowded()
    bench.scheduler.backends.report("a", LoadReport(2, 0, prefix_caching=False), 0.0)
    assert late.ask() == "a"


@pytest.mark.parametrize(("prefill_s", "expected"), [(2e-4, "b"), (0.05, None)])
def test_a_turn_goes_where_there_is_room_unless_that_is_slower_than_its_hold(prefill_s, expected):
    bench = Bench("a", "b", speeds={"b": [0.01, 0.02, 2e-4, 1e-7, prefill_s, 1e-6]}).with_kv_memory(100_000)
    late, member = Agent(bench, 10_000), Agent(bench, 85_000)
    member.ask(excluded=frozenset("b"))
    assert late.ask() == expected


def test_a_held_turn_takes_a_backend_that_comes_up():
    bench = Bench("a", "b").with_kv_memory(100_000)
    bench.scheduler.backends.set_available("b", False)
    late, member = Agent(bench, 10_000), Agent(bench, 85_000)
    assert (member.ask(), late.ask()) == ("a", None)
    bench.scheduler.backends.set_available("b", True)
    assert [job.candidate.backend for job in bench.scheduler.schedule(0.0)] == ["b"]


def test_a_key_with_small_sessions_gets_its_share_of_the_cache():
    bench = Bench("a").with_kv_memory(100_000)
    agents = [Agent(bench, 23_000, tenant="large") for _ in range(4)]
    agents += [Agent(bench, 10_000, tenant="small") for _ in range(4)]
    for agent in agents:
        agent.ask(is_retry=True)
        agent.end()
    members = bench.scheduler.backends.by_name["a"].working_set.members
    assert Counter(session.tenant for session in members) == {"large": 2, "small": 4}


def test_a_backend_that_keeps_less_than_its_memory_suggests_is_soon_believed():
    bench = Bench("a").with_kv_memory(1_000_000)
    agents = [Agent(bench, 10_000) for _ in range(10)]
    for agent in agents * 2:
        agent.ask(cached_share=0.0)
        agent.end()
    assert cached_tokens(bench, agents[0].next_job()) == 0
    assert cached_tokens(bench, agents[-1].next_job()) > 9000


def test_a_backend_that_offloads_its_cache_has_room_for_more_sessions():
    bench = Bench("a").with_kv_memory(50_000)
    agents = [Agent(bench, 10_000) for _ in range(10)]
    for agent in agents * 3:
        agent.ask(cached_share=0.99)
        agent.end()
    assert bench.scheduler.backends.views()[0].sessions == 10


def test_with_room_to_spare_nearly_every_history_is_cached_and_nobody_waits():
    summary = run_agents(6, servers=2)
    assert (summary["cache_hits"] > 0.9, summary["ttft_s"]["p99"] < 0.5) == (True, True)


def test_replicas_keep_one_working_set_between_them():
    alone, shared = (run_agents(20, servers=2, routers=routers)["cache_hits"] for routers in (1, 3))
    assert shared > 0.95 * alone > 0.65


@pytest.mark.parametrize("seed", range(20))
def test_whatever_happens_no_turn_is_lost_and_no_memory_stays_taken(seed):
    draw, bench = Random(seed), Bench("a", "b", "c", max_wait_s=12, max_queue=6).with_kv_memory(40_000)
    scheduler = bench.scheduler
    agents = [Agent(bench, draw.randrange(1000, 15_000), tenant=draw.choice("xy")) for _ in range(16)]
    busy = set()
    for _ in range(300):
        agent, chance = draw.choice(agents), draw.random()
        if chance < 0.03:
            scheduler.backends.set_available(draw.choice("abc"), draw.random() < 0.7)
        elif chance < 0.3:
            bench.pass_time(0.5)
        elif agent in busy:
            scheduler.finish(agent.job, bench.now, draw.choice(list(Outcome)), 50)
            busy.remove(agent)
        else:
            scheduler.submit(agent.next_job(draw.randrange(1, 600)), bench.now)
            busy.add(agent)
        if draw.random() < 0.7:
            scheduler.schedule(bench.now)
            assert all(a.job.candidate or a.job.refusal or bench.now - a.job.submitted_at <= 12.5 for a in busy)
    for agent in busy:
        scheduler.finish(agent.job, bench.now, Outcome.CANCELLED)
    bench.pass_time(60)
    assert {agent.job.session.open_turns for agent in agents} == {0}
    assert [(view.sessions, view.session_tokens) for view in scheduler.backends.views()] == [(0, 0)] * 3
