"""Runs the cases on two builds in step, and times each on one build and then on the other."""

import contextlib
import multiprocessing
import sys
import time
from typing import NamedTuple

from bench.speed.slips.worker import Ended, Ready, serve


class Timing(NamedTuple):
    label: str
    ratios: list[float]  # new time over old, for each pair of rounds
    old: Ended
    new: Ended


class Worker:
    """This end of a process from worker.py."""

    def __init__(self, name, build, arguments, only):
        self.name, self.doing = name, "collecting the cases"
        # A forked process would inherit whichever smoothmean this one has imported.
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs, build, arguments, only))
        self.process.start()
        theirs.close()

    def receive(self):
        try:
            self.last = self.pipe.recv()
        except (EOFError, ConnectionError):
            sys.exit(f"The process of the {self.name} build stopped while {self.doing}.")
        return self.last

    def is_timing(self):
        return not isinstance(self.last, Ended)

    def time_a_round(self):
        self.pipe.send(True)
        self.receive()

    def end_the_case(self):
        while self.is_timing():
            self.pipe.send(False)
            self.receive()
        return self.last

    def close(self):
        self.pipe.close()
        # It still has fixtures to close, such as a Dask cluster.
        self.process.join(10)
        self.process.kill()
        self.process.join()


def time_in_turn(old, new, is_enough):
    ratios, start = [], time.perf_counter()
    while old.is_timing() and new.is_timing():
        # Each goes first in every second pair, so that a drift favors neither.
        for worker in (new, old) if len(ratios) % 2 else (old, new):
            worker.time_a_round()
        if old.is_timing() and new.is_timing():
            ratios.append(new.last / old.last)
            if is_enough(ratios, time.perf_counter() - start):
                break
    return ratios


def alternate(old_build, new_build, arguments, is_enough, only=None):
    """Yields each case that pytest's `arguments` select, with its `Timing` in two new processes.

    `is_enough(ratios, seconds)` says when to leave a case. `only` narrows the choice of cases.
    """
    with (
        contextlib.closing(Worker("old", old_build, arguments, only)) as old,
        contextlib.closing(Worker("new", new_build, arguments, only)) as new,
    ):
        in_old, in_new = old.receive(), new.receive()
        shared = [] if in_new.errors else [case for case in in_new.cases if case in in_old.cases]
        for worker in (old, new):
            worker.pipe.send(shared)
        if in_new.errors:
            sys.exit("\n".join(["The new build cannot load these cases:", *in_new.errors]))

        for case in in_new.cases:
            if case not in shared:
                yield case, Timing(case, [], Ended("its file cannot be loaded"), Ended())
                continue
            # Both set the case up at once. Timing starts only when both are waiting.
            for worker in (old, new):
                worker.doing = f"running {case}"
                worker.receive()
            label = new.last.label if isinstance(new.last, Ready) else case
            ratios = time_in_turn(old, new, is_enough)
            yield case, Timing(label, ratios, old.end_the_case(), new.end_the_case())
