"""A route's offers joined to the live backends, and one job's choices among them."""

from collections.abc import Sequence
from itertools import compress, count
from math import exp, inf, log
from operator import is_not
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple, replace

from router.scheduling.cost.queueing import delays_s
from router.scheduling.cost.terms import NO_TARGET_S, BackendSnapshot, Demand, Fit, Quote, price
from router.scheduling.jobs import Candidate, Forecast, Job, Terms
from router.scheduling.settings import SchedulerSettings
from router.scheduling.state.backend import BackendState

# Above this many backends, pricing them all as arrays is quicker than one at a time.
_MOST_PRICED_SINGLY = 32


class Kind(NamedTuple):
    """Offers of one kind give the same answer: the same model, configured with the same quality."""

    model: str
    example: BackendState


class CandidateSet:
    """The usable offers of a route. It holds until a backend joins, leaves, or changes its availability."""

    def __init__(self, name: str, offers: Sequence[Candidate], backends: Sequence[BackendState]) -> None:
        self.offers = offers
        self.backends = backends
        self.kinds: list[Kind] = []
        self.kind_of: list[int] = []
        known: dict[object, int] = {}
        # A tier is only a guess at a model's quality, so it cannot set apart the backends of the model asked for.
        rated = any(backend.spec.quality is not None or backend.spec.task_quality for backend in backends)
        alike = not rated and all(offer.model == name for offer in offers)
        for offer, backend in zip(offers, backends, strict=True):
            spec = backend.spec
            key = name if alike else (offer.model, spec.quality_for(""), tuple(sorted(spec.task_quality.items())))
            if key not in known:
                known[key] = len(self.kinds)
                self.kinds.append(Kind(offer.model, backend))
            self.kind_of.append(known[key])
        self._least_context = min((offer.context_tokens or inf for offer in offers), default=inf)
        self._table = np.zeros((len(BackendSnapshot.__struct_fields__), len(backends)))
        self._rows = BackendSnapshot(*self._table)
        self._tabled: list[BackendSnapshot | None] = [None] * len(backends)

    def side_by_side(self, rates: Sequence[BackendSnapshot]) -> BackendSnapshot:
        """As arrays over the backends, valid until the next call. Few change between two requests."""
        for column in compress(count(), map(is_not, rates, self._tabled)):
            self._table[:, column] = astuple(rates[column])
        self._tabled = list(rates)
        return self._rows

    def open_to(self, job: Job) -> Sequence[int]:
        """The columns that the job may use."""
        columns: Sequence[int] = range(len(self.offers))
        if job.excluded:
            columns = [column for column in columns if self.offers[column].backend not in job.excluded]
        needed = job.prompt_tokens // job.prompts + (job.max_tokens or 0)
        if job.max_tokens is None:
            # Room for the prompt alone would cut the answer short.
            needed += int(max([forecast.p90 for forecast in job.forecasts.values()] or [1]))
        if needed <= self._least_context or not columns:
            return columns
        # The prompt's size is an estimate, so if nothing seems to fit, the largest gets the last word.
        contexts = [self.offers[column].context_tokens or inf for column in columns]
        needed_or_largest = min(needed, max(contexts))
        return [c for c, context in zip(columns, contexts, strict=True) if context >= needed_or_largest]


class Order(Struct, frozen=True):
    """What a job asks of a menu, fixed so that it can be priced now and explained later."""

    menu: CandidateSet
    columns: Sequence[int]
    demand: Demand
    fits: list[Fit]
    """By kind, with nothing cached."""
    cached: list[tuple[int, float]]
    """From `PrefixIndex.match`."""

    def fit(self, column: int) -> Fit:
        fit = self.fits[self.menu.kind_of[column]]
        for backends, share in self.cached:
            if backends & self.menu.backends[column].bit:
                return replace(fit, cached_tokens=share * self.demand.prompt_tokens)
        return fit


def fits_of(orders: Sequence[Order]) -> Fit:
    """Of orders from one menu, as arrays that broadcast to orders × backends."""
    menu = orders[0].menu
    fits = np.array([list(map(astuple, order.fits)) for order in orders], np.float64).transpose(2, 0, 1)
    answer, long_answer, _, quality = fits if len(menu.kinds) == 1 else fits[:, :, menu.kind_of]
    cached = np.zeros((len(orders), len(menu.backends)))
    columns: dict[int, list[int]] = {}
    for row, order in enumerate(orders):
        for holders, share in order.cached:
            if holders not in columns:
                columns[holders] = [c for c, backend in enumerate(menu.backends) if holders & backend.bit]
            cached[row, columns[holders]] = share * order.demand.prompt_tokens
    return Fit(answer, long_answer, cached, quality)


def demand_of(job: Job, settings: SchedulerSettings) -> Demand:
    wants = job.service_class
    return Demand(
        job.prompt_tokens,
        job.sequences,
        job.request_bytes,
        wants.delay,
        wants.quality * settings.quality_weight_s,
        wants.price * settings.price_weight_s * 1e-6,
        wants.ttft_target_s or NO_TARGET_S,
        wants.token_target_s or NO_TARGET_S,
    )


def fit_of(job: Job, kind: Kind, forecast: Forecast) -> Fit:
    quality = kind.example.spec.quality_for(job.task)
    if forecast.quality_shift and 0 < quality < 1:
        log_odds = log(quality / (1 - quality)) + min(max(forecast.quality_shift, -20.0), 20.0)
        quality = 1 / (1 + exp(-log_odds))
    return Fit(forecast.mean, max(forecast.p90, forecast.mean), 0.0, quality)


def is_full(rates: BackendSnapshot, quote: Quote) -> bool:
    return bool(rates.free_seats < 1 or rates.free_kv_tokens < quote.kv_tokens)


class Decision(Struct, frozen=True):
    """The inputs of one choice. Keeping them costs nothing; the terms are worked out if someone asks."""

    order: Order
    rates: Sequence[BackendSnapshot]
    settings: SchedulerSettings

    def cheapest(self, others_waiting: int | None, arrivals_per_s: float) -> tuple[int, Quote] | None:
        """A slot of one: the minimum over the free backends and waiting for the full ones. None means wait.

        With `others_waiting` None, the job waits only if nothing is free. The arrivals are those of all routes.
        """
        order, rates = self.order, self.rates
        best, cost_now, full = None, inf, []
        for column in order.columns if len(order.columns) <= _MOST_PRICED_SINGLY else self._shortlist():
            quote = price(order.demand, order.fit(column), rates[column], self.settings)
            if is_full(rates[column], quote):
                full.append((quote.total, rates[column]))
            elif quote.total < cost_now:
                best, cost_now = (column, quote), quote.total
        better = [(total, backend) for total, backend in full if total < cost_now]
        if not better or others_waiting is None or best is None:
            return best
        totals, backends = zip(*better, strict=True)
        arrivals_per_s = min(arrivals_per_s, sum(rates[column].intake_per_s for column in order.columns))
        arrivals_per_s *= 1 + len(order.menu.backends[0].outside.peers)
        delays = delays_s(backends, others_waiting, arrivals_per_s, self.settings.congestion_weight)
        weight = order.demand.delay_weight
        return None if any(t + weight * delay < cost_now for t, delay in zip(totals, delays, strict=True)) else best

    def _shortlist(self) -> list[int]:
        """The cheapest free backend, and the full ones that are cheaper still."""
        order, rates = self.order, self.order.menu.side_by_side(self.rates)
        fit = Fit(*[values[0] for values in astuple(fits_of([order]))])
        quote = price(order.demand, fit, rates, self.settings)
        totals = quote.total
        if len(order.columns) < len(totals):
            totals[np.setdiff1d(np.arange(len(totals)), order.columns)] = inf
        free_totals = np.where((rates.free_seats < 1) | (rates.free_kv_tokens < quote.kv_tokens), inf, totals)
        best = int(free_totals.argmin())
        cheaper: list[int] = np.flatnonzero(totals < free_totals[best]).tolist()
        return [*cheaper, best] if free_totals[best] < inf else cheaper

    def terms(self, job: Job) -> list[Terms]:
        terms, columns = [], set(self.order.columns)
        for column, (offer, rates) in enumerate(zip(self.order.menu.offers, self.rates, strict=True)):
            quote = price(self.order.demand, self.order.fit(column), rates, self.settings)
            barred = ""
            if column not in columns:
                barred = "already tried" if offer.backend in job.excluded else "context too short"
            elif is_full(rates, quote):
                barred = "no free seat" if rates.free_seats < 1 else "KV memory full"
            terms.append(Terms(offer.backend, *map(float, astuple(quote)[:9]), barred))  # type: ignore[arg-type, call-arg]
        listed = {offer.backend for offer in self.order.menu.offers}
        absent = [offer.backend for offer in job.route.offers if offer.backend not in listed]
        return terms + [Terms(name, 0, 0, 0, 0, 0, 0, 0, 0, 0, "unavailable") for name in absent]
