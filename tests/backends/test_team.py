"""Threads share work without losing, repeating or reordering any, and within their memory."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simpiv.backends.cpu import memory
from simpiv.backends.team import Team


@given(st.integers(0, 500), st.integers(1, 9))
@settings(derandomize=True, deadline=None, max_examples=40)
def test_each_item_of_a_kernel_is_done_once(count, threads):
    done, team = [], Team(threads)
    team.split(count, lambda start, stop: done.extend(range(start, stop)))
    assert sorted(done) == list(range(count))
    assert team.spare == threads - 1


def test_threads_take_whole_items_as_far_as_memory_allows_and_results_keep_their_order():
    team, three, lock, in_hand = Team(8, memory=35), threading.Barrier(3), threading.Lock(), [0]

    def work(item):
        with lock:
            in_hand.append(in_hand[-1] + 1)
        if item < 3:
            three.wait(30)
        with lock:
            in_hand.append(in_hand[-1] - 1)
        return -item

    assert list(team.map(work, range(40), size=10)) == [-item for item in range(40)]
    assert max(in_hand) == 3 and team.spare == 7


def test_an_item_larger_than_the_memory_still_runs_and_a_fault_comes_in_its_turn():
    team = Team(4, memory=1)
    results = team.map(lambda item: 6 // item, [1, 2, 0, 3], size=10)
    assert [next(results), next(results)] == [6, 3]
    with pytest.raises(ZeroDivisionError):
        next(results)
    assert team.spare == 3


def test_a_block_is_lent_again_only_when_its_last_view_is_gone():
    shape = 301, 701
    first = memory.empty(shape)
    place, view = first.ctypes.data, first[5:].T
    view[...] = 1
    del first
    second = memory.empty(shape)
    assert not np.shares_memory(second, view) and place % 64 == 0
    del view
    assert memory.empty(shape).ctypes.data == place
