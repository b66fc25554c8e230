import random
from collections import Counter

import numpy as np
import pytest

from router.errors import ArgusError
from router.scheduling import Policy
from router.scheduling.cost.queueing import turns_lost_by_others
from router.scheduling.jobs import LoadReport, Outcome, PeerLoad, Refusal
from router.scheduling.policies import POLICY_NAMES, Argus, make_policy
from router.scheduling.settings import BackendSpec, ServiceClass
from tests.support.scheduling import Bench, prefix_keys

NEAR_AND_SLOW = [0.005, 0.04, 2e-4, 1e-7, 1e-4, 1e-6]
FAR_AND_FAST = [0.5, 0.01, 2e-4, 1e-7, 1e-4, 1e-6]


def near_and_far(asked="auto", **near):
    return Bench(BackendSpec("near", **near), "far", speeds={"near": NEAR_AND_SLOW, "far": FAR_AND_FAST}, asked=asked)


def test_the_predicted_length_changes_the_choice():
    assert near_and_far().where(tokens=5) == "near"
    assert near_and_far().where(tokens=500) == "far"


def test_the_class_changes_the_choice():
    assert near_and_far(quality=0.7).where(tokens=5, wants="fast") == "near"
    assert near_and_far(quality=0.7).where(tokens=5, wants="best") == "far"


def test_an_easy_prompt_stays_at_the_edge():
    assert near_and_far(tier="edge").where(tokens=5) == "far"
    assert near_and_far(tier="edge").where(tokens=5, shift=6.0) == "near"


def test_a_model_asked_for_by_name_is_as_good_at_the_edge_unless_the_operator_says_not():
    assert near_and_far("m", tier="edge").where(tokens=5) == "near"
    assert near_and_far("m", tier="edge", quality=0.3).where(tokens=5) == "far"


@pytest.mark.parametrize("load", [0, 0.3, 0.9, 0.9995, 1, 1.01, 3])
def test_what_a_line_costs_those_who_follow_is_naors_sum(load):
    for place in 1, 2, 7, 30:
        expected = sum((place - k) * load**k for k in range(1, place))
        assert turns_lost_by_others(place, load) == pytest.approx(expected, rel=0.01, abs=1e-9)
    assert turns_lost_by_others(30, load) <= turns_lost_by_others(10**6, load) < np.inf


def test_quality_is_per_task():
    pool = {"quality": 0.2, "task_quality": {"code": 0.9}}
    assert near_and_far(**pool).where(tokens=50, task="code") == "near"
    assert near_and_far(**pool).where(tokens=50, task="math") == "far"


def test_price_counts_unless_the_class_ignores_it():
    assert near_and_far(price=10).where(tokens=5) == "far"
    assert near_and_far(price=10).where(tokens=5, wants=ServiceClass(price=0)) == "near"


def test_targets_outweigh_mean_latency():
    assert near_and_far().where(tokens=100, wants=ServiceClass(ttft_target_s=0.2)) == "near"
    assert near_and_far().where(tokens=10, wants=ServiceClass(token_target_s=0.02)) == "far"


@pytest.mark.parametrize("seed", range(5))
def test_a_large_pool_is_priced_as_arrays_to_the_same_effect(seed, monkeypatch):
    def choices():
        draw = random.Random(seed)
        specs = [BackendSpec(str(n), draw.choice(["edge", "cloud"]), max_concurrency=2) for n in range(40)]
        speeds = {spec.name: [one * draw.uniform(1, 3) for one in FAR_AND_FAST] for spec in specs}
        bench, prefixes = Bench(*specs, speeds=speeds), [prefix_keys(draw.randbytes(9000)) for _ in range(9)]
        return [
            bench.where(
                tokens=draw.randrange(1, 900),
                prompt=3000,
                prefix=draw.choice(prefixes),
                excluded=frozenset(draw.sample(list(speeds), draw.randrange(3))),
                wants=draw.choice(["fast", "best"]),
            )
            for _ in range(90)
        ]

    as_arrays = choices()
    monkeypatch.setattr("router.scheduling.decision._MOST_PRICED_SINGLY", 99)
    assert as_arrays == choices()
    assert None in as_arrays


def test_a_burst_of_equal_requests_is_spread_in_one_slot():
    bench = Bench("a", "b", "c", "d")
    assert set(Counter(bench.send(*(bench.job() for _ in range(40)))).values()) == {10}
    assert bench.scheduler.counters["slots"] == 1
    assert bench.scheduler.counters["solver_runs"] >= 1


def test_backends_that_show_nothing_still_get_all_of_a_first_burst_within_seconds():
    bench = Bench("a", "b", cold=True)
    assert bench.send(*(bench.job(streaming=False) for _ in range(3000))).count(None) > 2900
    for _ in range(12):
        bench.now += 0.25
        bench.scheduler.tick(bench.now)
        bench.send()
    assert sum(bench.in_flight().values()) == 3000


@pytest.mark.parametrize(
    ("names", "options"), [("a", {}), ("ab", {"max_queue": 5}), ("ab", {"policy": "greedy-delay"})]
)
def test_a_first_burst_is_not_held_without_a_choice_or_a_queue_or_for_another_policy(names, options):
    bench = Bench(*names, cold=True, **options)
    assert None not in bench.send(*(bench.job() for _ in range(100)))


def test_other_clients_queues_do_not_keep_the_first_requests_out():
    bench = Bench("a", "b", cold=True)
    for name in "aabb":
        bench.scheduler.backends.report(name, LoadReport(running=0, waiting=50), 0.0)
    bench.scheduler.tick(0.25)
    assert bench.where() is not None


def test_a_prompt_goes_where_it_fits_or_else_to_the_largest_context():
    for prompt, max_tokens in [(3000, None), (1000, 1500), (9000, None)]:
        bench = Bench("a", "b", speeds={"b": NEAR_AND_SLOW}, contexts={"a": 2048, "b": 8192})
        jobs = [bench.job(prompt=prompt, max_tokens=max_tokens) for _ in range(3)]
        assert bench.send(jobs[0]) + bench.send(*jobs[1:]) == ["b"] * 3


def test_a_slow_link_bars_a_backend_until_it_recovers():
    bench = near_and_far(min_link_mbps=1)
    bench.scheduler.backends.observe_transfer("near", 50_000, 2.0)
    assert bench.where(tokens=5) == "far"
    bench.scheduler.backends.observe_transfer("near", 50_000, 0.01)
    assert bench.where(tokens=5) == "near"


def test_a_shared_prefix_draws_requests_but_cannot_overload_its_backend():
    bench, prefix = Bench("a", "b", "c"), prefix_keys(bytes(8000))
    chosen = []
    for _ in range(90):
        job = bench.job(prompt=2000, prefix=prefix)
        chosen += bench.send(job)
        bench.scheduler.first_token(job, bench.now + job.predicted_ttft_s)
    assert chosen[0] == chosen[1] == chosen[2]
    assert max(Counter(chosen).values()) < 45


def test_load_that_bypasses_the_router_is_avoided_until_its_reports_go_stale():
    bench = Bench("a", "b")
    for _ in range(2):
        bench.scheduler.backends.report("a", LoadReport(running=40, waiting=0), 0.0)
    assert [bench.where() for _ in range(5)] == ["b"] * 5
    bench.now = 30.0
    bench.scheduler.tick(bench.now)
    assert bench.where() == "a"


def test_a_replicas_load_and_spending_count_until_it_is_forgotten():
    bench = Bench(BackendSpec("a", budget=0.5), "b")
    bench.scheduler.backends.set_peer_load("peer", {"a": PeerLoad(20, 10_000, 2_000, 0, used_s=100)}, 0.0)
    bench.scheduler.backends.set_peer_load("peer", {"a": PeerLoad(20, 10_000, 2_000, 0, used_s=103)}, 0.0)
    assert bench.where() == "b"
    assert bench.scheduler.backends.views()[0].budget_debt_s == 3
    bench.scheduler.backends.set_peer_load("peer", None, 0.0)
    assert bench.scheduler.backends.views()[0].other_load == 0


def test_streams_whose_tokens_come_in_lumps_are_timed_truly():
    bench, step_s, jobs = Bench("a"), 0.05, []
    for step in range(1, 1200):
        bench.now = step * step_s
        if step % 50 == 15:
            bench.send(job := bench.job(prompt=1))
            job.tokens = 1
            bench.scheduler.first_token(job, bench.now)
            jobs.append((step, job))
        for began, job in jobs if step % 16 == 0 else ():
            job.tokens, job.last_token_at = 1 + step - began, bench.now
        if step % 5 == 0:
            bench.scheduler.tick(bench.now)
    assert bench.scheduler.backends.views()[0].token_s == pytest.approx(step_s, rel=0.01)


def serve_in_turn(bench, running, count, seconds=0.01):
    order = []
    for _ in range(count):
        bench.now += seconds
        bench.scheduler.finish(running, bench.now, Outcome.CANCELLED)
        [running] = bench.scheduler.schedule(bench.now)
        order.append(running)
    return order


@pytest.fixture
def one_seat():
    bench = Bench(BackendSpec("a", max_concurrency=1), max_queue=10)
    bench.running = bench.job()
    bench.send(bench.running)
    return bench


def test_tenants_share_the_queue_and_the_greedy_one_is_refused(one_seat):
    greedy = [one_seat.job(tenant="greedy") for _ in range(10)]
    one_seat.send(*greedy)
    one_seat.send(*(one_seat.job(tenant="modest") for _ in range(3)))
    assert [job.refusal for job in greedy] == [None] * 7 + [Refusal.QUEUE_FULL] * 3
    assert greedy[-1].retry_after_s >= 1
    assert [job.tenant for job in serve_in_turn(one_seat, one_seat.running, 6)].count("modest") == 3


def test_waiting_ends_at_the_limit_or_when_the_pool_is_gone(one_seat):
    old, new = one_seat.job(), one_seat.job()
    one_seat.send(old)
    one_seat.now = 121.0
    one_seat.scheduler.tick(one_seat.now)
    one_seat.send(new)
    assert (old.refusal, new.refusal) == (Refusal.WAITED_TOO_LONG, None)
    one_seat.scheduler.backends.set_available("a", False)
    assert one_seat.scheduler.schedule(one_seat.now) == [new]
    assert new.refusal is Refusal.NO_BACKEND


def test_a_job_waits_for_a_fast_backend_only_while_that_beats_the_slow_one():
    speeds = {"slow": [0.01, 0.1, 2e-4, 1e-7, 1e-4, 1e-6]}
    bench = Bench(BackendSpec("fast", max_concurrency=2), "slow", speeds=speeds)
    chosen = [bench.where() for _ in range(40)]
    assert chosen[:4] == ["fast", "fast", None, None]
    assert bench.in_flight()["slow"] >= 20


class Broken(Policy):
    def assign(self, slot):
        raise RuntimeError("broken")


class OutOfRange(Policy):
    def assign(self, slot):
        return np.full(len(slot.delay_s), 7)


@pytest.mark.parametrize("policy", [Broken, OutOfRange])
def test_routing_outlives_its_policy(policy):
    bench = Bench("a", "b", policy=policy())
    assert Counter(bench.send(*(bench.job() for _ in range(4)))) == {"a": 2, "b": 2}
    assert bench.scheduler.counters["solver_failures"] >= 1


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("round-robin", "fast good idle fast"),
        ("least-requests", "idle idle idle good"),
        ("greedy-accuracy", "good good good good"),
        ("greedy-compute", "fast fast fast fast"),
        ("greedy-delay", "idle idle idle idle"),
    ],
)
def test_each_of_the_other_policies_chooses_by_its_own_rule(policy, expected):
    speeds = {"fast": [0.01, 0.01, 0.01, 1e-7, 1e-4, 1e-6], "good": [0.01, 0.1, 2e-4, 1e-7, 1e-4, 1e-6]}
    bench = Bench("fast", BackendSpec("good", quality=0.9), "idle", speeds=speeds, policy=policy)
    bench.scheduler.backends.set_peer_load("peer", {"fast": PeerLoad(9), "good": PeerLoad(2.5)}, 0.0)
    assert [bench.where(prompt=1) for _ in range(4)] == expected.split()


def test_power_of_two_never_takes_the_busiest_and_not_always_the_idlest():
    bench = Bench("a", "b", "c", policy="power-of-two")
    bench.scheduler.backends.set_peer_load("peer", {"a": PeerLoad(200), "b": PeerLoad(100)}, 0.0)
    assert {bench.where() for _ in range(30)} == {"b", "c"}


class Spelled(Argus):
    """Overrides `assign`, and so gets no shortcut."""

    asked = 0

    def assign(self, slot):
        self.asked += 1
        return super().assign(slot)


@pytest.mark.parametrize("seed", range(8))
def test_a_lone_request_reaches_a_subclass_and_the_shortcut_gives_the_same_answer(seed):
    def choices(policy):
        draw = random.Random(seed)
        specs = [BackendSpec(name, max_concurrency=draw.randint(2, 9)) for name in "abc"]
        speeds = {spec.name: [one * draw.uniform(1, 5) for one in FAR_AND_FAST] for spec in specs}
        bench = Bench(*specs, speeds=speeds, policy=policy)
        return [bench.where(tokens=draw.randrange(1, 900), wants=draw.choice(["fast", "best"])) for _ in range(30)]

    subclass = Spelled()
    assert choices(subclass) == choices("argus")
    assert subclass.asked >= 10


def test_the_terms_name_the_winner_and_stay_as_they_were_when_it_was_chosen():
    bench = Bench(BackendSpec("a", price=1, budget=0.1), BackendSpec("b", tier="edge"), "c")
    bench.scheduler.backends.set_available("c", False)
    prefix = prefix_keys(bytes(4000))
    bench.where(prefix=prefix, prompt=1000)
    job = bench.job(prefix=prefix, prompt=1000)
    before = bench.scheduler.explain(job, 0.0)
    bench.send(job)
    a, b, c = job.decision.explain(job)
    assert [a, b, c] == before
    assert a.terms["cache"] < 0 < min(a.terms["congestion"], a.terms["price"], a.terms["budget"])
    assert (job.candidate.backend, sum(a.terms.values()) < sum(b.terms.values()), c.barred) == (
        "a",
        True,
        "unavailable",
    )


def test_a_retry_goes_first_and_is_never_shed(one_seat):
    waiting = [one_seat.job(10) for _ in range(10)]
    one_seat.send(*waiting)
    retry = one_seat.job(5000).again(one_seat.route, frozenset())
    one_seat.send(retry)
    assert [job.refusal for job in (retry, *waiting)].count(Refusal.QUEUE_FULL) == 1
    assert serve_in_turn(one_seat, one_seat.running, 1) == [retry]


@pytest.mark.parametrize("waited_s", [1, 40])
def test_long_prompts_hold_up_only_the_backend_that_fits_them(waited_s):
    bench = Bench(BackendSpec("large", max_concurrency=1), "small", contexts={"large": 9000, "small": 1000})
    assert [bench.where(prompt=5000) for _ in range(20)] == ["large"] + [None] * 19
    bench.now = waited_s
    bench.scheduler.tick(bench.now)
    assert bench.send(bench.job(), bench.job()) + bench.send(bench.job()) == ["small"] * 3


@pytest.mark.parametrize(
    ("name", "cause"), [("fastest", "use one of argus"), ("nowhere:X", "nowhere"), ("builtins:int", "subclass")]
)
def test_an_unknown_policy_is_named(name, cause):
    with pytest.raises(ArgusError, match=cause):
        make_policy(name)


@pytest.mark.parametrize(
    ("state", "cause"), [({"version": 2}, "version 2"), ({"version": 1, "backends": {"a": {"speeds": [1]}}}, "damaged")]
)
def test_bad_state_is_refused(state, cause):
    with pytest.raises(ArgusError, match=cause):
        Bench().scheduler.backends.import_state(state)


@pytest.mark.parametrize("policy", POLICY_NAMES)
@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_events_decides_each_job_once_and_leaves_no_load(policy, seed):
    draw = random.Random(seed)
    specs = [BackendSpec(name, max_concurrency=3, budget=draw.choice([None, 0.2])) for name in "abc"]
    bench = Bench(*specs, policy=policy, max_queue=12)
    scheduler, live, decided = bench.scheduler, [], set()

    def submit():
        for _ in range(draw.choice([1, 1, 6])):
            job = bench.job(
                tokens=draw.choice([0, 1, 300]),
                prompt=draw.choice([0, 50, 9000]),
                streaming=draw.random() < 0.7,
                sequences=draw.choice([1, 1, 3]),
                tenant=draw.choice("xy"),
                prefix=prefix_keys(bytes(draw.randrange(2000))),
                excluded=frozenset(draw.sample("abc", draw.choice([0, 0, 1, 3]))),
            )
            live.append(job)
            scheduler.submit(job, bench.now)

    def advance():
        for job in live:
            if job.candidate and job.streaming:
                scheduler.first_token(job, bench.now)
                job.tokens, job.last_token_at = job.tokens + draw.randrange(20), bench.now

    def finish():
        for job in draw.sample(live, min(len(live), 3)):
            live.remove(job)
            for _ in range(2):
                scheduler.finish(job, bench.now, draw.choice(list(Outcome)), draw.choice([None, 0, 40]))

    def report():
        load = LoadReport(draw.randrange(5), draw.randrange(2), draw.random(), draw.choice([None, 20_000]))
        scheduler.backends.report(draw.choice("abc"), load._replace(generated_tokens_total=bench.now * 50), bench.now)

    def change_pool():
        spec = draw.choice(specs)
        scheduler.backends.set(spec, bench.now)
        scheduler.backends.set_available(spec.name, draw.random() < 0.8)

    events = [submit, advance, finish, report, change_pool, lambda: scheduler.tick(bench.now)]
    for _ in range(300):
        bench.now += draw.choice([0, 0.001, 0.3, 2])
        draw.choice(events)()
        while slot := scheduler.open_slot(bench.now):
            slot.solve()
            draw.choice([finish, change_pool])()
            scheduler.close_slot(slot, bench.now)
        for job in scheduler.take_decided():
            assert job not in decided
            decided.add(job)
            assert (job.candidate is None) != (job.refusal is None)
            assert job.refusal or job.candidate.backend not in job.excluded
        assert max(bench.in_flight().values()) <= 3
        assert scheduler.queued <= 12
    while live:
        finish()
    assert any(job.candidate for job in decided)
    assert scheduler.queued == scheduler.counters["solver_failures"] == 0
    assert all(load[:4] == (0, 0, 0, 0) for load in scheduler.backends.own_load().values())
