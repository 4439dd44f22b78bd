"""Running work in a thread or on Dask, with progress, cancelling and limits."""
