"""This module runs one function over many items, locally through joblib or on a Dask cluster."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import joblib
import mogptk
from joblib.parallel import get_active_backend

from .._base.errors import ignoring_warnings
from . import threads

with warnings.catch_warnings():
    # In a notebook without ipywidgets tqdm warns, then draws a text bar, which is fine.
    warnings.simplefilter("ignore")
    from tqdm.auto import tqdm

if TYPE_CHECKING:
    from distributed import Client

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

__all__ = ["Workers", "dask_client", "mogptk_settings", "progress_bar", "tqdm"]

MAX_RESENDS = 5  # One call of `map` sends lost shared data to a cluster again this often.
# joblib renews a process that has grown by 300 MB, and loses no job by it. Loading the compiled
# loops and torch's optimisers takes nearly that much, so here it is no sign of a leak.
_WORKER_RESTART_WARNING = "A worker stopped while some jobs were given to the executor"


def progress_bar(wanted: bool, *args: Any, **options: Any) -> tqdm:
    """Return a progress bar that shows on a terminal and in a notebook, but never in a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    interactive = hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()
    return tqdm(*args, disable=not (wanted and interactive), **options)


def mogptk_settings() -> dict[str, object]:
    """Return MOGPTK's global settings, which another process needs in order to compute alike."""
    names = ("dtype", "device", "positive_minimum")
    return {name: getattr(mogptk.gpr.config, name) for name in names}


def dask_client(backend: str | None) -> "Client | None":
    """Return the current Dask client if `backend` is "dask", or None for local work."""
    if backend is None:
        return None
    if backend != "dask":
        raise ValueError(f"backend must be None or 'dask', not {backend!r}")
    try:
        import distributed
    except ImportError as error:
        raise ImportError(
            "backend='dask' needs the dask extra: pip install 'mogptk_mohsm[dask]', "
            "or pip install '.[dask]' in a clone"
        ) from error
    try:
        return distributed.get_client()
    except ValueError as error:
        raise ValueError(
            "backend='dask' needs a running client: call dask.distributed.Client(...) first"
        ) from error


class _Parcel(Generic[Item]):
    """A parcel hides its content from Dask, which would otherwise take tuples and lists apart."""

    def __init__(self, content: Item) -> None:
        self.content = content
        self.settings = mogptk_settings()


def _run(
    function: Callable[[Shared, Item], Result], shared: _Parcel[Shared], item: _Parcel[Item]
) -> Result:
    """Return `function(shared, item)`, computed on one core under the sender's MOGPTK settings."""
    for name, value in item.settings.items():  # Another process starts with the defaults.
        setattr(mogptk.gpr.config, name, value)
    with threads.one_core():
        return function(shared.content, item.content)


class Workers(Generic[Shared]):
    """Workers run `function(shared, item)` on one core each. A cluster receives `shared` once."""

    def __init__(
        self,
        shared: Shared,
        backend: str | None = None,
        n_jobs: int | None = None,
        prefer: str = "threads",
    ) -> None:
        self.client = dask_client(backend)
        self.prefer = prefer
        self.n_jobs = threads.available() if n_jobs is None else n_jobs
        self.parcel = self.shared = _Parcel(shared)
        if self.client is not None:
            self._send(self.client)

    def _send(self, client: "Client") -> None:
        self.shared = client.scatter(self.parcel, broadcast=True, hash=False)

    def _is_lost(self, client: "Client") -> bool:
        """Return whether the cluster has lost the shared data.

        Dask drops spare copies within seconds, so losing one worker may lose the last copy.
        """
        try:
            return not any(client.who_has([self.shared]).values())
        except CancelledError:  # The client has already heard of the loss.
            return True

    def map(
        self,
        function: Callable[[Shared, Item], Result],
        items: Sequence[Item],
        ordered: bool = True,
    ) -> Iterator[Result]:
        """Yield each result as soon as it is ready: in the items' order, or as they finish."""
        if self.client is None:
            return_as = "generator" if ordered else "generator_unordered"
            if not getattr(get_active_backend(self.prefer)[0], "supports_return_generator", True):
                return_as = "list"
            parallel = joblib.Parallel(
                self.n_jobs, prefer=self.prefer, return_as=return_as, batch_size=1
            )
            calls = (joblib.delayed(_run)(function, self.parcel, _Parcel(i)) for i in items)
            with (
                ignoring_warnings(_WORKER_RESTART_WARNING)
                if self.prefer == "processes"
                else nullcontext()
            ):
                yield from parallel(calls)
            return
        pending = dict(enumerate(items))
        for resends in range(MAX_RESENDS + 1):
            try:
                yield from self._on_cluster(self.client, function, pending, ordered)
                return
            except Exception:
                if resends == MAX_RESENDS or not self._is_lost(self.client):
                    raise
                self._send(self.client)

    def _on_cluster(
        self,
        client: "Client",
        function: Callable[[Shared, Item], Result],
        pending: dict[int, Item],
        ordered: bool,
    ) -> Iterator[Result]:
        """Yield the results from the cluster, and remove each finished item from `pending`."""
        from distributed import as_completed

        futures = {
            client.submit(_run, function, self.shared, _Parcel(item), pure=False): index
            for index, item in pending.items()
        }
        for future in futures if ordered else as_completed(futures):
            result = future.result()
            del pending[futures[future]]
            yield result
