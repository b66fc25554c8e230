import random
from datetime import UTC, datetime

import pytest

from router.routing.usage import KEPT_DAYS, UsageLedger, Used

NEW_YEARS_EVE = datetime(2030, 12, 31, 23, tzinfo=UTC).timestamp()


def test_days_and_months_end_at_midnight_in_utc_and_old_rows_are_dropped():
    now = NEW_YEARS_EVE
    ledger = UsageLedger(lambda: now)
    ledger.add("t", "m", Used(1, 2, 3))
    assert (ledger.period("day"), ledger.period("month")) == (("2030-12-31", 3600), ("2030-12", 3600))
    assert ledger.total("t", "2030-12").tokens == 5
    now += 3600
    assert ledger.period("month") == ("2031-01", 31 * 86_400)
    assert (ledger.total("t", ledger.today).tokens, len(ledger.rows)) == (0, 1)
    now += KEPT_DAYS * 86_400
    assert (ledger.today, ledger.rows) == ("2031-04-04", {})


@pytest.mark.parametrize("seed", range(10))
def test_copies_merged_in_any_order_and_any_number_of_times_give_the_true_total(seed):
    draw, ledgers, copies, total = random.Random(seed), [UsageLedger(lambda: NEW_YEARS_EVE) for _ in range(3)], [], 0
    for _ in range(100):
        (ledger := draw.choice(ledgers)).add(
            "t", draw.choice("mn"), Used(draw.randrange(2), tokens := draw.randrange(9))
        )
        total += tokens
        copies.append(ledger.dump())
        draw.choice(ledgers).load(draw.choice(copies))
    for copy in draw.sample(copies, len(copies)):
        ledgers[0].load(copy)
    assert ledgers[0].total("t", "2030-12").tokens == total
