"""Work in threads comes back in order, with its errors, and leaves nothing running."""

import threading

import pytest

from protocol import threads


def failing_at(wrong):
    def work(item):
        if item in wrong:
            raise ValueError(item)
        return item, threading.current_thread()

    return work


@pytest.mark.parametrize(("rows", "apart"), [(10, False), (10**7, True)])
def test_only_large_work_leaves_the_thread_and_all_keeps_its_order(monkeypatch, rows, apart):
    monkeypatch.setattr(threads, "allowed", lambda: 2)
    items, places = zip(*threads.side_by_side(failing_at(()), range(9), rows), strict=True)
    assert items == tuple(range(9))
    assert (threading.current_thread() not in places) == apart
    with pytest.raises(ValueError, match="3"):
        threads.side_by_side(failing_at((3, 4)), range(9), rows)


def test_reading_ahead_gives_every_item_before_an_error_and_can_be_stopped():
    before, seen = threading.active_count(), []
    with pytest.raises(ValueError, match="3"):
        for item, _ in threads.read_ahead(map(failing_at((3,)), range(9))):
            seen.append(item)
    assert seen == [0, 1, 2]
    ahead = threads.read_ahead(source := iter(range(9)))
    assert next(ahead) == 0
    ahead.close()
    assert next(source) == 2
    assert threading.active_count() == before
