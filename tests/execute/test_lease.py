import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from anisotile.errors import InputError, RunError
from anisotile.state import lease as leases
from anisotile.state.lease import Lease
from anisotile.storage.location import Location


@pytest.fixture
def new_lease(tmp_path, monkeypatch):
    """Leases of one process cannot judge each other by process number, like those of different machines."""
    monkeypatch.setattr(leases, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr(leases, "LAPSE_SECONDS", 1.0)
    made = []
    yield lambda: made.append(Lease(Location(str(tmp_path)), Location("out"))) or made[-1]
    for lease in made:
        lease.release()


def test_a_beating_lease_is_respected_until_it_is_released(new_lease, monkeypatch):
    monkeypatch.setattr(leases, "LAPSE_SECONDS", 20.0)
    first = new_lease()
    first.acquire()
    with pytest.raises(InputError, match="Another run"):
        new_lease().acquire()
    first.release()
    new_lease().acquire()


def test_a_silent_lease_lapses_and_its_holder_finds_out(new_lease):
    start, silent = time.monotonic(), new_lease()
    silent._write()
    silent.check()
    new_lease().acquire()
    assert time.monotonic() - start > 0.9
    with pytest.raises(RunError, match="took it over"):
        silent.check()


def test_one_of_many_simultaneous_runs_gets_the_lease(new_lease, monkeypatch):
    monkeypatch.setattr(leases, "LAPSE_SECONDS", 20.0)
    barrier = threading.Barrier(4)

    def contend(lease):
        barrier.wait()
        try:
            lease.acquire()
        except InputError:
            return False
        return True

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(contend, [new_lease() for _ in range(4)])) == 1
