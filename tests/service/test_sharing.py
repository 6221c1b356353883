"""The order in which jobs get the actors, and how many actors there are."""

import threading
from collections import Counter

import pytest

from tailbound_workers.sharing import HALF_LIFE, Account, FairQueue, Task
from tailbound_workers.sizing import GROW_SECONDS, Elastic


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


@pytest.mark.parametrize(
    ("most", "cores", "busy", "idle", "wanted"),
    [
        (None, 6, 0, 0, 6),
        (4, 6, 0, 0, 4),
        (None, 0, 0, 0, 1),  # a waiting actor wakes a cluster that has shrunk to nothing
        (32, 6, 1, 0, 6),
        (32, 6, GROW_SECONDS, 0, 32),
        (32, 6, None, 10, 6),
        (32, 6, None, 300, 0),
    ],
)
def test_a_cluster_is_asked_for_what_the_work_needs(most, cores, busy, idle, wanted):
    assert Elastic(most, idle_seconds=300).wanted(cores, busy, idle) == wanted
