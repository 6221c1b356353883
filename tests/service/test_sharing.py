"""The order in which jobs get the actors, and how many actors there are."""

import threading
from collections import Counter

import numpy as np
import pytest

from tailbound.execution.shards import pass_spans, shards_of
from tailbound_workers.placement import place
from tailbound_workers.sharded import ShardedFile, ShardedRows
from tailbound_workers.sharing import HALF_LIFE, Account, FairQueue, Task
from tailbound_workers.sizing import LOAD_SECONDS, Elastic, Survey


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def take(queue, previous=None):
    return queue.take(previous, 60, lambda: False)


def served_in(seconds, queue, clock):
    """Play one actor whose tasks take as long as their `work` says."""
    served, end = Counter(), clock.now + seconds
    while clock.now < end:
        task = take(queue)
        clock.now += task.work
        queue.charge(task.account, task.work)
        served[task.account] += task.work
        queue.put([Task(task.account, task.work)])
    return served


def test_jobs_get_equal_time_whatever_the_length_of_their_tasks():
    queue = FairQueue(clock := Clock())
    queue.put(Task(Account(), seconds) for seconds in (0.25, 0.01, 0.1))
    assert list(served_in(90, queue, clock).values()) == pytest.approx([30] * 3, rel=0.05)


def test_a_newcomer_goes_first_but_an_old_job_does_not_starve():
    queue, old, new = FairQueue(clock := Clock()), Account(), Account()
    queue.put([Task(old, 0.25)])
    served_in(3600, queue, clock)
    queue.put([Task(new, 0.25)])
    assert served_in(HALF_LIFE / 2, queue, clock)[old] == 0
    assert served_in(10 * HALF_LIFE, queue, clock)[old] > 4 * HALF_LIFE


def test_an_actor_lingers_for_the_next_call_of_a_quick_job():
    queue, quick, long = FairQueue(Clock()), Account(), Account()
    queue.charge(long, 0.25)
    queue.charge(quick, 0.001)
    queue.put([Task(long, "long")])
    caller = threading.Thread(target=queue.put, args=[[Task(quick, "quick")]])
    assert queue.take(quick, 60, lambda: caller.ident is None and caller.start()).work == "quick"
    quick.open = False
    assert take(queue, quick).work == "long"


def test_a_cancelled_task_is_not_run():
    queue, account = FairQueue(), Account()
    first, second = Task(account, 1), Task(account, 2)
    queue.put([first, second])
    first.outcome.cancel()
    assert take(queue) is second


def test_an_actor_takes_only_what_suits_it():
    queue, account = FairQueue(), Account()
    queue.put(Task(account, shard) for shard in (1, 2, 3))
    assert queue.take(None, 60, lambda: False, lambda shard: shard == 2).work == 2
    assert queue.take(None, 0.01, lambda: False, lambda shard: shard == 2) is None
    assert take(queue).work == 1


@pytest.mark.parametrize(("rows", "width", "count"), [(3_000_001, 100, 6), (10**9 + 7, 1, 250)])
def test_no_task_of_a_pass_straddles_two_shards(rows, width, count):
    spans = pass_spans(rows, width, count)
    assert len(spans) >= count and sum(map(len, spans)) == rows
    assert {shard.start for shard in shards_of(rows, width)} <= {span.start for span in spans}


def test_shards_are_spread_evenly_stay_put_and_never_overfill_an_actor():
    shards = dict.fromkeys("abcdefghijkl", 10)
    four = place(shards, dict.fromkeys(range(4), 45), {})
    assert list(Counter(four.values()).values()) == [3] * 4
    three = place(shards, dict.fromkeys(range(3), 45), four)
    assert len(three) == 12 and all(three[s] == actor for s, actor in four.items() if actor < 3)
    assert Counter(place(shards, {0: 45, 1: 25}, three).values()) == {0: 4, 1: 2}
    assert Counter(place(shards, dict.fromkeys(range(6), 45), three).values())[5] == 2


@pytest.mark.parametrize(
    "index",
    [
        np.s_[:1, 1:],
        np.s_[None, 10:14],
        np.s_[None, 3:500, [2, 0]],
        np.s_[None, 99:100, :],
        np.s_[np.array([[90], [3], [3], [20]]), np.array([2, 1])],
        np.array([[5, 99], [0, 41]]),
    ],
)
def test_sharded_rows_read_like_an_array_wherever_they_are(index):
    table = np.random.default_rng(0).random((100, 3))

    class File(ShardedFile):
        def fetch(self, rows):
            return table[rows]

    file = File("key", None, table.shape, None)
    for held in ([], [0, 3], range(len(file.shards))):
        rows = ShardedRows(file, {file.name(k): table[file.shards[k]] for k in held})
        np.testing.assert_array_equal(rows[index], table[index], strict=True)


def sizes(limit, cores, seconds, work, place=(0, 1)):
    """Play a cluster that adds nodes at once. `work(now)` is how many actors it could keep busy."""
    sizing, ready, found = Elastic(limit, idle_seconds=300), 0, []
    for now in range(seconds):
        survey = Survey(now, max(cores, ready), ready, min(work(now), ready), work(now) > 0, place)
        found.append(ready := sizing.wanted(survey))
    return found


def test_without_a_limit_every_core_gets_an_actor_until_there_is_a_long_rest():
    assert sizes(None, 6, 400, lambda now: now < 10)[::100] == [6, 6, 6, 6]
    assert sizes(None, 6, 400, lambda now: now < 10)[-1] == 0


def test_work_wakes_a_cluster_that_has_shrunk_to_nothing():
    assert sizes(None, 0, 1, lambda now: 0) == [0]
    assert sizes(None, 0, 1, lambda now: 1) == [1]


@pytest.mark.parametrize(("usable", "most"), [(1, 4), (3, 6), (8, 16), (1000, 32)])
def test_a_cluster_is_asked_for_what_the_work_can_use(usable, most):
    found = sizes(32, 4, 100, lambda now: usable)
    assert found[LOAD_SECONDS] <= 8 and max(found) == most == found[4 * LOAD_SECONDS]


def test_a_trickle_of_jobs_does_not_keep_what_a_burst_took():
    found = sizes(32, 4, 600, lambda now: 1000 if now < 60 else now % 20 == 0)
    assert found[60] == 32 and max(found[400:]) == 1


def test_servers_divide_a_cluster():
    for limit, parts in ((None, [4, 3]), (5, [3, 2])):
        shares = [sizes(limit, 7, 1, lambda now: 1000, (place, 2))[-1] for place in (0, 1)]
        assert shares == parts
