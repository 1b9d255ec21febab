"""Which queue a piece of work ends up in."""

import asyncio
import math
import threading
import time

import pytest

import wickgraph as wg
from wickgraph.hosting import checkpoint
from wickgraph.routes.choice import Way, cheapest_allowed
from wickgraph_service.scheduling.memory import Pool
from wickgraph_service.scheduling.queues import SHORT_SECONDS, LongQueue, Queue, Ticket, short_first
from wickgraph_service.settings import Settings


def test_short_work_that_was_slowed_does_not_wait_for_endless_work():
    release = threading.Event()

    def slowed():
        time.sleep(1.2 * SHORT_SECONDS)
        checkpoint()
        return threading.current_thread().name

    async def threads_used():
        shared = Settings(), Pool("test", 1 << 30)
        short, long = Queue("short", 1, *shared), LongQueue("long", 1, *shared)
        alone = await short_first(short, long, Ticket(math.inf), slowed)
        endless = asyncio.ensure_future(long.run(Ticket(math.inf), release.wait))
        try:
            return alone, await asyncio.wait_for(short_first(short, long, Ticket(math.inf), slowed), 60)
        finally:
            release.set()
            await endless

    assert asyncio.run(threads_used()) == ("wickgraph-long_0", "wickgraph-long_siding_0")


@pytest.mark.parametrize(("predicted", "tries"), [(10, 2), (1e6, 1)])
def test_a_method_that_outlasts_a_short_turn_is_refused_only_by_the_request_s_own_limit(predicted, tries):
    calls = []

    def work():
        calls.append(predicted)
        return cheapest_allowed([Way("contraction", None, predicted, 0)], 1).method

    async def run():
        shared = Settings(), Pool("test", 1 << 30)
        short, long = Queue("short", 1, *shared), LongQueue("long", 1, *shared)
        try:
            return await short_first(short, long, Ticket(time.monotonic() + 100), work)
        except wg.LimitError as error:
            return error.code
        finally:
            short.close()
            long.close()

    assert asyncio.run(run()) == ("contraction" if tries == 2 else "cost_limit")
    assert len(calls) == tries
