"""Blocks of rows on several threads.

torch's own threads spin while they wait, so two jobs that share the cores slow each other several times over. These
sleep. Each takes a whole block, which has a random stream of its own, so no result depends on how many there are.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")
_taken: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def threads_for_blocks() -> Iterator[None]:
    """Take torch's threads for `in_order`, and leave it and NumPy one each."""
    count = torch.get_num_threads()
    token = _taken.set(_taken.get() or count)
    torch.set_num_threads(1)
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(count)
        _taken.reset(token)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def in_order(work: Callable[[T], U], blocks: Sequence[T]) -> Iterator[U]:
    """Each block's result, with only a few waiting at a time. Outside `threads_for_blocks`, all on this thread."""
    if (count := min(_taken.get() or 1, len(blocks))) < 2:
        yield from map(work, blocks)
        return
    pool, waiting = ThreadPoolExecutor(count), deque[Future[U]]()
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
    """A generator for each block, by its first row, from one draw of a parent's."""

    def __init__(self, parent: torch.Generator) -> None:
        self.device, self.seed = parent.device, int(torch.randint(2**62, (), generator=parent, device=parent.device))

    def __getitem__(self, rows: slice) -> torch.Generator:
        return torch.Generator(self.device).manual_seed(self.seed + rows.start)
