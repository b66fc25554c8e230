"""Every rule of thumb in the scheduler has a check here, which must pass with the rule and fail without it."""

from random import Random
from statistics import fmean

import pytest

from benchmarks.suite.rules import RULES, without
from router.scheduling.estimators.architecture import BestFit
from router.scheduling.estimators.latency import LatencyModel, WorkCounts, experts_read
from router.scheduling.jobs import LoadReport, Outcome, PeerLoad
from router.scheduling.settings import BackendSpec
from tests.support.latency import CPU, GPU, error, feed
from tests.support.scheduling import Agent, Bench
from tests.support.simulation import mean_latencies, pool, run_agents, share, traffic

CHECKS = {}


def rule(*names):
    return lambda check: CHECKS.update(dict.fromkeys(names, check))


@pytest.mark.parametrize("name", RULES)
def test_a_rule_is_needed(name):
    CHECKS[name]()
    with without(name), pytest.raises(AssertionError):
        CHECKS[name]()


def set_load(bench, **sequences):
    loads = {name: PeerLoad(count, 100 * count, 100 * count) for name, count in sequences.items()}
    bench.scheduler.backends.set_peer_load("peer", loads, bench.now)


def explained(bench, **fields):
    return bench.scheduler.explain(bench.job(**fields), bench.now)


# What a placement costs


@rule("usual load")
def a_lull_on_a_backend_that_is_usually_crowded_does_not_attract():
    bench = Bench("crowded", "quiet")
    set_load(bench, crowded=40)
    bench.pass_time(30)
    set_load(bench, quiet=2)
    assert bench.where(prompt=2000) == "quiet"


@rule("amplification")
def delaying_a_saturated_backend_costs_more_than_the_delay_times_its_requests():
    bench = Bench("a")
    set_load(bench, a=100)
    bench.pass_time(60)
    prefill_s = 1000 * 1e-4
    assert explained(bench, prompt=1000, tokens=0)[0].terms["congestion"] > 1.5 * 100 * prefill_s


@rule("prefill slowdown")
def a_backend_that_spends_half_its_time_on_prefill_is_expected_to_decode_half_as_fast():
    bench = Bench("a", "b")
    for _ in range(160):
        bench.send(job := bench.job(prompt=1250, excluded=frozenset("b"), untimed=True))
        bench.scheduler.first_token(job, bench.now)
        bench.scheduler.finish(job, bench.now, Outcome.CANCELLED)
        bench.pass_time(0.25)
    busy, idle = explained(bench, tokens=1000)
    assert busy.predicted_latency_s == pytest.approx(2 * idle.predicted_latency_s, rel=0.1)


@rule("overdue first tokens")
def a_backend_whose_first_tokens_are_overdue_is_avoided():
    bench = Bench("hung", "slow", speeds={"slow": [0.01, 0.1, 2e-4, 1e-7, 1e-4, 1e-6]})
    assert bench.where(tokens=5) == "hung"
    bench.pass_time(2)
    assert bench.where(tokens=5) == "slow"


@rule("debt cap")
def a_backend_that_had_to_carry_everything_for_an_hour_is_back_within_minutes():
    bench = Bench(BackendSpec("a", budget=0.5), "b", speeds={"b": [0.01, 0.1, 2e-4, 1e-7, 1e-4, 1e-6]})
    for used_s in 0, 1800:
        bench.scheduler.backends.set_peer_load("peer", {"a": PeerLoad(used_s=used_s)}, 0.0)
    bench.pass_time(250)
    assert bench.where() == "a"


# KV memory


@rule("KV limit")
def requests_wait_rather_than_overfill_kv_memory():
    bench = Bench("a").with_kv_memory(10_000)
    assert bench.send(*(bench.job(prompt=2500, tokens=400) for _ in range(5))).count("a") == 3


@rule("KV margin")
def holding_requests_spares_the_engine_most_preemptions():
    counts = []
    for policy in "argus", "least-requests":
        simulation = pool("a10/8b,kv_tokens=6000", policy=policy)
        simulation.run(traffic(3, 60))
        counts.append(simulation.servers["a10-1"].engine.preemptions)
    assert counts[0] < counts[1] / 2


@rule("KV scale")
def prompts_that_share_their_memory_do_not_make_a_backend_seem_full():
    bench = Bench("a").with_kv_memory(10_000)
    bench.send(*(bench.job(prompt=3000) for _ in range(3)))
    for _ in range(10):
        bench.scheduler.backends.report("a", LoadReport(3, 0, 0.32, kv_capacity_tokens=10_000), 0.0)
    assert bench.where(prompt=3000) == "a"


# Sessions


@rule("holding")
def too_many_agents_for_the_cache_still_find_most_of_their_history_in_it():
    assert run_agents(12)["cache_hits"] > 0.65


@rule("room for guests")
def the_working_set_makes_room_for_turns_that_come_in_without_a_place():
    bench = Bench("a").with_kv_memory(100_000)
    member, guest, newcomer = Agent(bench, 70_000), Agent(bench, 40_000), Agent(bench, 15_000)
    member.ask()
    member.end()
    guest.ask(is_retry=True)
    for _ in range(6):
        bench.pass_time(5)
        member.ask(is_retry=True)
        member.end()
    guest.end()
    bench.where()
    assert newcomer.ask() is None


@rule("eviction")
def a_long_prompt_goes_where_it_pushes_no_history_out():
    bench = Bench("a", "b", speeds={"b": [0.01, 0.03, 2e-4, 1e-7, 1e-4, 1e-6]}).with_kv_memory(100_000)
    (agent := Agent(bench, 80_000)).ask(excluded=frozenset("b"))
    agent.end()
    bench.send(bench.job(excluded=frozenset("b")), bench.job(excluded=frozenset("a")))
    assert bench.where(prompt=50_000) == "b"


@rule("coming turns")
def a_new_session_avoids_a_backend_whose_sessions_are_only_pausing():
    bench = Bench("a", "b", speeds={"b": [0.01, 0.021, 2e-4, 1e-7, 1e-4, 1e-6]})
    newcomer = Agent(bench, 20_000)
    for agent in [Agent(bench, 30_000, excluded=frozenset("b")) for _ in range(5)]:
        agent.ask()
        agent.end()
    assert newcomer.ask(tokens=1000) == "b"


@rule("staying")
def a_session_does_not_leave_its_history_for_a_passing_difference_in_load():
    bench = Bench("a", "b")
    (agent := Agent(bench, 20_000)).ask(excluded=frozenset("b"))
    agent.end()
    set_load(bench, a=6)
    assert agent.ask(tokens=2000) == "a"


# The queue


@rule("cost of queueing to others")
def the_queue_for_a_full_fast_backend_stays_short_while_slow_ones_have_room():
    servers, plan = ("a100/8b,seats=12", "agx-orin/8b-int4,count=4,quality=0.8"), traffic(5, 150)
    own, theirs = (pool(*servers, policy=name).run(plan)[200:] for name in ("argus", "least-requests"))
    assert fmean(sample.ttft_s for sample in own) < 1.0
    assert fmean(sample.latency_s for sample in own) < 0.9 * fmean(sample.latency_s for sample in theirs)


@rule("surge cap")
def a_lone_burst_still_waits_for_the_fast_backend_after_the_next_tick():
    bench = Bench(BackendSpec("fast", max_concurrency=8), "slow", speeds={"slow": [0.01, 0.5, 2e-4, 1e-7, 1e-4, 1e-6]})
    for _ in range(400):
        bench.where(streaming=False)
    waiting = bench.scheduler.queued
    bench.pass_time(0.25)
    bench.send()
    assert bench.scheduler.queued > waiting / 2 > 20


@rule("short jobs first")
def short_and_urgent_jobs_leave_the_queue_first():
    bench, order = Bench(BackendSpec("a", max_concurrency=1)), []
    running, *jobs = bench.job(), bench.job(200, wants="best"), bench.job(200), bench.job(10)
    for job in running, *jobs:
        bench.send(job)
    for _ in jobs:
        bench.scheduler.finish(running, 0.0, Outcome.CANCELLED)
        order += bench.scheduler.schedule(0.0)
        running = order[-1]
    assert order == jobs[::-1]


@rule("lookahead")
def a_small_job_takes_kv_memory_that_is_too_little_for_the_one_in_front():
    bench = Bench("a").with_kv_memory(10_000)
    assert [bench.where(prompt=6000), bench.where(prompt=6000, tokens=1)] == ["a", None]
    assert bench.where(prompt=100, tokens=500) == "a"


@rule("overdue jobs")
def a_large_prompt_is_not_starved_by_small_ones_that_take_every_gap():
    bench = Bench("a").with_kv_memory(10_000)
    running, large = [bench.job(prompt=2000) for _ in range(3)], bench.job(prompt=8000)
    bench.send(*running)
    bench.send(large)
    for _ in range(40):
        bench.scheduler.submit(bench.job(prompt=2000), bench.now)
        if running:
            bench.scheduler.finish(running.pop(0), bench.now, Outcome.CANCELLED)
        running += bench.scheduler.schedule(bench.now)
        bench.pass_time(1)
    assert large.candidate is not None


# Learning


@rule("slow start")
def a_first_burst_is_placed_on_measurements():
    plan = [one._replace(start_s=0.0) for one in traffic(400, 1)]
    own, theirs = mean_latencies(("l4/8b,count=2", "h100/8b"), plan)
    assert own < 0.7 * theirs


@rule("trial")
def a_backend_that_is_slow_while_it_warms_up_is_not_written_off():
    for streaming in True, False:
        simulation = pool("a100/8b", "l40s/8b", streaming=streaming)
        engine = simulation.servers["a100-1"].engine
        engine.slowdown = 400.0
        simulation.at(3, lambda engine=engine: setattr(engine, "slowdown", 1.0))
        assert share(simulation.run(traffic(2, 60)), "a100-1", 30) > 0.8


@rule("exploration")
def a_backend_that_was_slow_once_is_tried_again():
    bench, chosen = Bench("a", "b", speeds={"a": [0.01, 0.1, 2e-4, 1e-7, 1e-4, 1e-6]}), set()
    for _ in range(500):
        chosen.update(bench.send(job := bench.job(streaming=False)))
        bench.now += 2
        bench.scheduler.finish(job, bench.now, Outcome.COMPLETED)
        bench.scheduler.tick(bench.now)
    assert chosen == {"a", "b"}


@rule("seat handover")
def a_wait_for_a_seat_between_two_scrapes_is_not_taken_for_slow_prefill():
    bench = Bench("a")
    scheduler, jobs = bench.scheduler, [bench.job() for _ in range(4)]
    scheduler.backends.report("a", LoadReport(2, 0), 0.0)
    bench.send(*jobs)
    for job in jobs[:2]:
        scheduler.first_token(job, 0.06)
    for ended, waiting, now in zip(jobs[:2], jobs[2:], (2.0, 3.0), strict=True):
        scheduler.finish(ended, now, Outcome.CANCELLED)
        scheduler.first_token(waiting, now + 0.05)
    [view] = scheduler.backends.views()
    assert (view.seats, view.prefill_per_token_s) == (2, pytest.approx(1e-4, rel=0.3))


@rule("token counter")
def a_slowdown_shows_before_any_unstreamed_answer_ends():
    bench = Bench("a")
    bench.send(bench.job(streaming=False))
    for second in range(10):
        bench.scheduler.backends.report("a", LoadReport(1, 0, generated_tokens_total=10.0 * second), second + 0.5)
    assert bench.scheduler.backends.views()[0].step_fixed_s == pytest.approx(0.1, rel=0.2)


@rule("lumps of text")
def text_that_was_held_up_and_comes_in_a_lump_is_not_taken_for_speed():
    for ends in True, False:
        bench = Bench("a")
        jobs = [bench.job() for _ in range(4)]
        bench.send(*jobs)
        for now, job in enumerate(jobs, 3):
            bench.scheduler.first_token(job, now)
            job.tokens, job.last_token_at = 100, now + 0.001
            if ends:
                bench.scheduler.finish(job, now + 0.001, Outcome.COMPLETED)
            bench.scheduler.tick(now + 0.002)
        assert bench.scheduler.backends.views()[0].step_fixed_s > 0.015


@rule("experts")
def a_mixture_of_experts_seen_at_small_batches_is_not_expected_to_crawl_at_large_ones():
    model, step_s = LatencyModel(), {1: 0.004, 2: 0.0053, 4: 0.0075, 8: 0.011}
    for row, batch in enumerate([*step_s] * 50):
        work = WorkCounts(steps=20, sequence_steps=20 * batch, expert_steps=20 * experts_read(batch))
        model.fit(work, 20 * step_s[batch], 0.1, row / 4)
    assert model.coefficients.decode_step_s(128, 0) < 2 * 0.0245


@rule("dense first")
def a_dense_model_at_a_steady_batch_is_not_taken_for_a_mixture_of_experts():
    model, draw = BestFit(), Random(0)
    for row in range(200):
        batch = draw.randint(30, 60)
        work = WorkCounts(steps=20, sequence_steps=20 * batch, expert_steps=20 * experts_read(batch))
        model.fit(work, 20 * (0.004 + 1e-5 * batch) * draw.lognormvariate(0, 0.2), 0.1, row / 4)
    assert model.coefficients.decode_step_s(1, 0) == pytest.approx(0.004, rel=0.2)


@rule("attention")
def a_little_text_after_a_long_history_is_expected_to_take_long():
    model = LatencyModel()
    for row, tokens in enumerate([2000, 8000, 30_000] * 30):
        work = WorkCounts(requests=1, prefill_tokens=tokens, attention_pairs=tokens**2 / 2)
        model.fit(work, 0.02 + 7e-5 * tokens + 1.4e-9 * tokens**2, 0.25, row)
    speed = model.coefficients
    assert 1000 * (speed.prefill_s + speed.attention_s * 100_000) == pytest.approx(0.35, rel=0.2)


@rule("moves")
def answers_leave_a_throttled_backend_and_none_moves_twice():
    simulation = pool("l40s/8b,throttle_s=20", "l40s/8b", moves=True)
    samples = simulation.run(traffic(2, 60))
    assert 0 < simulation.moves["faster"] < 0.2 * len(samples)
    assert max(sample.token_s for sample in samples if sample.output_tokens > 400) < 0.07


@rule("seats kept from moves")
def an_answer_moves_to_a_backend_with_seats_to_spare_and_not_to_its_last():
    def moves(taken):
        slow, fast = [0.01, 0.2, 2e-4, 1e-7, 1e-4, 1e-6], [0.01, 0.01, 1e-5, 1e-8, 1e-4, 1e-6]
        bench = Bench("slow", BackendSpec("fast", max_concurrency=10), speeds={"slow": slow, "fast": fast})
        bench.send(job := bench.job(tokens=1000, excluded=frozenset(["fast"]), may_move=True))
        bench.scheduler.first_token(job, bench.now + 0.3)
        set_load(bench, fast=taken)
        return [move.backends for move in bench.scheduler.review(bench.now + 2)]

    assert (moves(taken=5), moves(taken=9)) == ([["fast"]], [])


@rule("session lengths")
def a_session_whose_answers_run_long_is_forecast_so():
    agent = Agent(bench := Bench("a"), 1000)
    for _ in range(6):
        agent.ask()
        bench.scheduler.finish(agent.job, bench.now, Outcome.COMPLETED, 300)
    agent.ask()
    assert 180 < agent.job.predicted_tokens < 300


@rule("change detection")
def a_change_of_pace_is_followed_within_two_seconds():
    for factor in 3, 1 / 3:
        feed(model := LatencyModel(), GPU, 400)
        feed(model, GPU * factor, 16, start=50)
        assert error(model, GPU * factor) < 0.2


@rule("quick rows")
def a_noisy_backend_is_seen_to_recover_as_quickly_as_it_was_seen_to_slow_down():
    feed(model := LatencyModel(), 10 * GPU, 400, spread=0.35)
    feed(model, GPU, 8, start=50)
    assert error(model, GPU) < 0.5


@rule("learned noise")
def a_noisy_backend_is_not_taken_for_one_that_keeps_changing():
    model, errors = LatencyModel(), []
    for second in range(100):
        feed(model, CPU, 8, start=second, seed=second, spread=0.35)
        errors.append(error(model, CPU))
    assert max(errors[20:]) < 0.4
