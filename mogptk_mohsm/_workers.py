"""Running one function over many items: locally through joblib, or on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import joblib

from ._native import threads

with warnings.catch_warnings():
    # In a notebook without ipywidgets tqdm warns, then draws a text bar, which is fine.
    warnings.simplefilter("ignore")
    from tqdm.auto import tqdm

if TYPE_CHECKING:
    from distributed import Client

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

__all__ = ["Workers", "dask_client", "tqdm"]


def dask_client(backend: str | None) -> "Client | None":
    """The current Dask client if `backend` is "dask", or None for local work."""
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
    """Opaque to Dask, which would otherwise take tuples and lists apart."""

    def __init__(self, content: Item) -> None:
        self.content = content


def _run(
    function: Callable[[Shared, Item], Result], shared: _Parcel[Shared], item: _Parcel[Item]
) -> Result:
    with threads.one_core():
        return function(shared.content, item.content)


class Workers(Generic[Shared]):
    """`function(shared, item)` on one core each. A cluster's workers receive `shared` once."""

    def __init__(
        self,
        shared: Shared,
        backend: str | None = None,
        n_jobs: int | None = None,
        prefer: str = "threads",
    ) -> None:
        self.client, self.prefer = dask_client(backend), prefer
        self.n_jobs = threads.available() if n_jobs is None else n_jobs
        self.shared = _Parcel(shared)
        if self.client is not None:
            # With a copy on every worker, losing one loses no data.
            self.shared = self.client.scatter(self.shared, broadcast=True, hash=False)

    def map(
        self,
        function: Callable[[Shared, Item], Result],
        items: Sequence[Item],
        ordered: bool = True,
    ) -> Iterator[Result]:
        """The results, each as soon as it is ready: in the items' order, or as they finish."""
        if self.client is None:
            as_ready = "generator" if ordered else "generator_unordered"
            parallel = joblib.Parallel(
                self.n_jobs, prefer=self.prefer, return_as=as_ready, batch_size=1
            )
            yield from parallel(
                joblib.delayed(_run)(function, self.shared, _Parcel(i)) for i in items
            )
            return
        from distributed import as_completed

        futures = [
            self.client.submit(_run, function, self.shared, _Parcel(i), pure=False) for i in items
        ]
        for future in futures if ordered else as_completed(futures):
            yield future.result()
