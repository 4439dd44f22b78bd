import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_thread_for_dense_answers():
    """The dense references are too small to gain from BLAS's threads, which spin when idle."""
    with threadpool_limits(1, "blas"):
        yield
