"""Blocks of rows on several threads.

PyTorch's threads spin while they wait, so two jobs that share the cores slow each other several times over. The threads
here sleep. Each takes a whole block, and each block has its own random stream, so no result depends on the number of
threads.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from threading import Lock
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")
_taken: ContextVar[int | None] = ContextVar("threads", default=None)


class _Process:
    """The state that all threads of this process share."""

    lock, is_forked = Lock(), False


def _after_fork() -> None:
    """A forked child lacks its parent's OpenMP threads, and torch would wait for them for ever."""
    _Process.lock, _Process.is_forked = Lock(), True
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def set_torch_threads(count: int) -> None:
    """Set the count for the calling thread alone. PyTorch's setter also changes it for every thread started later."""
    with _Process.lock:
        if count == torch.get_num_threads() or (count > 1 and _Process.is_forked):
            return
        with ThreadPoolExecutor(1) as new_thread:
            default = new_thread.submit(torch.get_num_threads).result()
            torch.set_num_threads(count)
            new_thread.submit(torch.set_num_threads, default).result()


@contextmanager
def threads_for_blocks() -> Iterator[None]:
    """Hand PyTorch's threads over to `in_order`, and limit PyTorch and NumPy to one thread each."""
    with ExitStack() as stack:
        with _Process.lock:
            count = torch.get_num_threads()
            # BLAS has one limit for the whole process. Only the fit that lowers it may put it back.
            if any(library.num_threads != 1 for library in _libraries().lib_controllers):
                stack.enter_context(_libraries().limit(limits=1))
        stack.callback(_taken.reset, _taken.set(_taken.get() or count))
        stack.callback(set_torch_threads, count)
        set_torch_threads(1)
        yield


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def in_order(work: Callable[[T], U], blocks: Sequence[T]) -> Iterator[U]:
    """Yield each block's result in order, with only a few waiting at a time.

    Outside `threads_for_blocks`, all the work is done on the calling thread.
    """
    if (count := min(_taken.get() or 1, len(blocks))) < 2:
        yield from map(work, blocks)
        return
    pool = ThreadPoolExecutor(count, initializer=set_torch_threads, initargs=(1,))
    waiting = deque[Future[U]]()
    try:
        for block in blocks:
            waiting.append(pool.submit(torch.no_grad()(work), block))
            if len(waiting) > 2 * count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class Streams:
    """A random generator for each block, indexed by its rows. All are seeded by one draw from a parent generator."""

    def __init__(self, parent: torch.Generator) -> None:
        self.device = parent.device
        self.seed = int(torch.randint(2**62, (), generator=parent, device=parent.device))

    def __getitem__(self, rows: slice) -> torch.Generator:
        return torch.Generator(self.device).manual_seed(self.seed + rows.start)
