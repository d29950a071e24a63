from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
import dask.threaded

from hsiscale._errors import HsiscaleError
from hsiscale._jobs.settings import Settings
from hsiscale._run.allocator import reuse_freed_memory
from hsiscale._run.cluster import active_cluster, connected
from hsiscale._run.plan import local_workers


@contextmanager
def scheduling(settings: Settings) -> Iterator[None]:
    """Within it, dask runs where the settings say."""
    if settings.workers is not None and settings.workers < 1:
        raise HsiscaleError(f"there cannot be {settings.workers} workers; give at least 1")
    if settings.scheduler and settings.workers:
        raise HsiscaleError("--workers counts local threads, and a cluster brings its own; leave one of them out")
    with ExitStack() as stack:
        if settings.scheduler:
            stack.enter_context(connected(settings.scheduler))
        elif settings.workers or not active_cluster():
            reuse_freed_memory()
            workers = settings.workers or local_workers()
            # Given a scheduler's name, or none, dask imports `distributed` to look for a client.
            stack.enter_context(dask.config.set(scheduler=dask.threaded.get, num_workers=workers))
        yield
