"""How a plan uses the host's cores.

Most of its matrices are so small that BLAS's own threads would only spin. So `serial_blas` holds BLAS to one thread,
and the cores go to work that can use them: to independent energies, and to single large factorisations.
"""

import functools
import importlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import threadpoolctl

_ROWS_PER_THREAD = 200  # of a matrix. With fewer, a further thread of BLAS waits longer than it works.
_LIMITS_BLAS = threading.Lock()

Item = TypeVar("Item")
T = TypeVar("T")


class _Allowed(threading.local):
    """The threads that a plan may take. Only the thread that has limited BLAS has more than one to give."""

    workers = 1
    blas = 1


_allowed = _Allowed()


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    """The controller of all BLAS libraries in the process. Finding them is slow, so it is done once."""
    importlib.import_module("scipy.linalg")  # loads SciPy's own BLAS, which must be among them
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    """How many threads BLAS may take at present."""
    return min((library.num_threads for library in _thread_pools().lib_controllers), default=1)


@contextmanager
def serial_blas(is_reproducible: bool = False) -> Iterator[None]:
    """Holds BLAS to one thread, and hands half of those that it had to `in_parallel` and `parallel_blas`.

    So OMP_NUM_THREADS, `taskset` and threadpoolctl limit those too. The other half is left to XLA, and is often only
    the second thread of the same cores. BLAS's threads show in the last bit of a result, so it gets none back if the
    plan `is_reproducible` on any number of cores.

    The limit holds for the whole process, and only the thread that has set it can lift it. So calls that overlap
    with the first one leave it alone.
    """
    with ExitStack() as stack:
        if _LIMITS_BLAS.acquire(blocking=False):
            stack.callback(_LIMITS_BLAS.release)
            stack.callback(vars(_allowed).clear)
            _allowed.workers = _blas_threads() // 2
            _allowed.blas = 1 if is_reproducible else _allowed.workers
            stack.enter_context(_thread_pools().limit(limits=1))
        yield


@contextmanager
def parallel_blas(size: int) -> Iterator[None]:
    """Within `serial_blas`, gives BLAS threads for a factorisation or a product of matrices with `size` rows."""
    with ExitStack() as stack:
        if (threads := min(_allowed.blas, size // _ROWS_PER_THREAD)) > 1:
            stack.enter_context(_thread_pools().limit(limits=threads))
        yield


def in_parallel(function: Callable[[Item], T], items: Iterable[Item]) -> Iterator[T]:
    """`map(function, items)`, on several threads within `serial_blas`. It pays if the function's time is in LAPACK.

    Unlike a pool's own `map`, it works only one item for each thread ahead, so that large results do not pile up.
    """
    if (workers := _allowed.workers) <= 1:
        yield from map(function, items)
        return
    pending: deque[Future[T]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
