"""A few gloo processes on the loopback interface, which run one function after another."""

import functools
import importlib.util
import inspect
import multiprocessing
import os
import sys
import traceback
import warnings
from datetime import timedelta
from multiprocessing import connection

PATIENCE = 300  # seconds


@functools.cache
def _load(path):
    """A test's file cannot be imported by name, so its functions cannot be pickled."""
    spec = importlib.util.spec_from_file_location("on_a_rank", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _serve(rank, count, store, pipe):
    import torch

    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(1)
    torch.distributed.init_process_group(
        "gloo", store.as_uri(), timedelta(seconds=PATIENCE), count, rank
    )
    while True:
        path, name, arguments = pipe.recv()
        function = inspect.unwrap(getattr(_load(path), name))
        torch.manual_seed(2019)
        try:
            with warnings.catch_warnings(action="error"):
                pipe.send((function(rank, **arguments), None))
        except BaseException:
            pipe.send((None, f"on rank {rank}:\n{traceback.format_exc()}"))


class Ranks:
    """Importing PyTorch is slow, so where it is possible the ranks are forks of one process."""

    def __init__(self, count, folder, imports=()):
        can_fork = "forkserver" in multiprocessing.get_all_start_methods()
        self._context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
        if can_fork:
            self._context.set_forkserver_preload(["torch._dynamo", "smoothmean.torch", *imports])
        self._count, self._folder, self._starts, self._pipes = count, folder, 0, {}

    def _start(self):
        self._starts += 1
        store = self._folder / f"store-{self._starts}"
        for rank in range(self._count):
            ours, theirs = self._context.Pipe()
            arguments = rank, self._count, store, theirs
            self._pipes[ours] = self._context.Process(target=_serve, args=arguments, daemon=True)
            self._pipes[ours].start()
            theirs.close()

    def run(self, function, **arguments):
        """What `function(rank, **arguments)` returns on each rank. Warnings are errors there."""
        if not self._pipes:
            self._start()
        results = {}
        try:
            for pipe in self._pipes:
                pipe.send((inspect.getfile(function), function.__name__, arguments))
            while waiting := [pipe for pipe in self._pipes if pipe not in results]:
                ready = connection.wait(waiting, PATIENCE)
                assert ready, "the ranks hang"
                results[ready[0]], failure = ready[0].recv()
                assert failure is None, failure
        except BaseException:
            self.stop()  # the others may be waiting for the one that failed
            raise
        return [results[pipe] for pipe in self._pipes]

    def stop(self):
        for pipe, process in self._pipes.items():
            process.kill()
            process.join()
            pipe.close()
        self._pipes = {}
