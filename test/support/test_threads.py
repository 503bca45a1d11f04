"""Events order the threads here. Their timeouts only keep a failure from hanging."""

import multiprocessing
from threading import Barrier, Event, Lock, get_ident

import numpy as np
import pytest

from triqs_risb.support.threads import Ahead, thread_map

PATIENCE = 30


def test_threads_keep_the_order_may_nest_and_pass_errors_on():
    def row(i):
        return thread_map(lambda j: i / j, range(i, 9), 3)

    assert thread_map(row, range(1, 9), 3) == [[i / j for j in range(i, 9)] for i in range(1, 9)]
    with pytest.raises(ZeroDivisionError):
        thread_map(row, [3, 2, 1, 0, 4], 3)


def together(count=2):
    """The threads that ran so many tasks, which can only finish side by side."""
    barrier = Barrier(count, timeout=PATIENCE)
    return set(thread_map(lambda _: (barrier.wait(), get_ident())[1], range(count), count))


def test_the_first_items_error_is_raised_though_another_came_sooner():
    has_failed = Event()

    def fail(index):
        if index == 0:
            has_failed.wait(PATIENCE)
        has_failed.set()
        raise ValueError(index)

    with pytest.raises(ValueError, match="0"):
        thread_map(fail, range(2), 2)


def test_no_more_threads_work_than_are_asked_for():
    assert len(together(4)) == 4
    lock, running, counts = Lock(), set(), []

    def task(index):
        with lock:
            running.add(index)
            counts.append(len(running))
        np.linalg.eigh(np.ones((60, 60)))
        running.discard(index)

    thread_map(task, range(50), 2)
    assert max(counts) <= 2


def test_helpers_share_the_callers_floating_point_rules():
    barrier = Barrier(2, timeout=PATIENCE)
    with np.errstate(divide="raise"):
        assert thread_map(lambda _: (barrier.wait(), np.geterr()["divide"])[1], [0, 1], 2) == [
            "raise",
            "raise",
        ]


def in_new_process(task):
    """There the crew is as small as the task makes it. It also shows that a fork gets its own."""
    together()
    child = multiprocessing.get_context("fork").Process(target=task)
    child.start()
    child.join(2 * PATIENCE)
    return child.exitcode


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_thread_that_waits_helps_the_task_that_it_waits_for():
    def nested():
        caller, barrier = get_ident(), Barrier(2, timeout=PATIENCE)

        def task(_):
            barrier.wait()
            return set() if get_ident() == caller else together()

        assert caller in set.union(*thread_map(task, range(2), 2))

    assert in_new_process(nested) == 0


def counting(makers, has_reached, stop):
    for number in range(stop):
        makers.append(get_ident())
        if number == 3:
            has_reached.set()
        yield number
    has_reached.set()
    raise ValueError("past the end")


def test_running_ahead_stops_where_told_and_the_reader_goes_on():
    makers, has_reached = [], Event()
    numbers = Ahead(counting(makers, has_reached, 9))
    with numbers.running(lambda number: number == 3):
        assert has_reached.wait(PATIENCE)
        assert [number for number, _ in zip(numbers, range(6), strict=False)][:6] == [*range(6)]
    assert [maker == get_ident() for maker in makers[:6]] == [False] * 4 + [True] * 2


@pytest.mark.parametrize("reads_all", [False, True])
def test_an_error_ahead_reaches_only_a_reader_who_comes_to_it(reads_all):
    has_reached, seen = Event(), []
    numbers = Ahead(counting([], has_reached, 2))
    with numbers.running(lambda _: False):
        assert has_reached.wait(PATIENCE)
        if reads_all:
            with pytest.raises(ValueError, match="past the end"):
                seen.extend(numbers)
        else:
            seen.append(next(iter(numbers)))
    assert seen == ([0, 1] if reads_all else [0])


def test_an_interrupt_calls_back_the_thread_that_ran_ahead():
    has_begun, made = Event(), []

    def endless():
        while True:
            has_begun.set()
            made.append(None)
            yield 1

    source = endless()
    with pytest.raises(KeyboardInterrupt), Ahead(source).running(lambda _: False):
        has_begun.wait(PATIENCE)
        raise KeyboardInterrupt
    count = len(made)
    assert len(together()) == 2 and len(made) == count and not source.gi_running
