import pytest

from support.bench import Bench
from support.small import network, with_switches


@pytest.fixture
def ring():
    """One feeder, s-a-b-c-d, with a lateral e at a, and ties from c to t and from d to u."""

    def ring(ratings_kva=None, loads=None, switches=None, **options):
        loads = dict.fromkeys("abcde", 100) | (loads or {})
        lines = "s-a a-b b-c c-d a-e c/t d/u"
        plain = network(lines, loads, "stu", ratings_kva=ratings_kva)
        return Bench(with_switches(plain, **switches or {}), **options)

    return ring
