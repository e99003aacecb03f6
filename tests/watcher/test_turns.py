"""The order in which a busy watcher's readers work."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from simulator.rig.process import wait_for
from tracer_service.watcher import budget, turns
from tracer_service.watcher.budget import Budget, Limits, Share
from tracer_service.watcher.turns import Turn, Turns


class Readers(ThreadPoolExecutor):
    """Readers that queue behind one that is working."""

    def __init__(self, queue):
        super().__init__(20)
        self.queue, self.stop, self.order, self.waiting = queue, threading.Event(), [], 0
        self.first = Turn(queue, self.stop)
        self.first.take()

    def add(self, name):
        def work():
            turn = Turn(self.queue, self.stop)
            (turn.take_for_search if "search" in name else turn.take)()
            self.order.append(name)
            turn.release()

        self.submit(work)
        self.waiting += 1
        wait_for(lambda: self.queue.waiting == self.waiting, "it to queue")


def test_sources_that_are_being_read_go_before_searches_and_each_kind_in_order():
    with Readers(Turns(1)) as readers:
        for name in ("search 1", "picture 1", "search 2", "picture 2"):
            readers.add(name)
        assert not readers.order
        readers.first.release()
    assert readers.order == ["picture 1", "picture 2", "search 1", "search 2"]


def test_a_reader_that_waits_for_its_origin_holds_up_no_other_for_long(monkeypatch):
    with Readers(Turns(1)) as readers:
        readers.add("picture")
        monkeypatch.setattr(turns, "_STUCK_SECONDS", 0.1)
    assert readers.order == ["picture"]


def test_a_long_queue_makes_every_source_short_of_cpu_until_its_readers_are_stopped():
    shared = Budget(Limits(cores=1))
    share = Share(shared)
    with Readers(shared.turns) as readers:
        for _ in range(5):
            assert not share.lacks_cpu
            readers.add("search")
        assert share.lacks_cpu
        readers.stop.set()
    assert not share.lacks_cpu and not shared.turns.waiting


def test_many_new_sources_begin_with_key_frames_while_an_older_one_is_read_in_full(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(budget, "time", clock)
    shared = Budget(Limits(cores=1))
    older, dead, *new = (Share(shared) for _ in range(7))
    shared._decoders = dict.fromkeys([older, dead, *new])
    older.note_video()
    clock.monotonic = lambda: 60
    for each in new:
        assert not new[0].lacks_cpu
        each.note_video()
    older.note_video()
    assert all(each.lacks_cpu for each in new) and not older.lacks_cpu
    clock.monotonic = lambda: 120
    assert not any(each.lacks_cpu for each in new)
