"""A Dask cluster of one worker process, on loopback and with no dashboard."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def local_client():
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        # Without an address, the scheduler would take a fixed port even with its dashboard off.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with cluster, Client(cluster) as client:
        yield client
