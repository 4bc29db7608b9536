"""The workers that a plan is made for."""

from dataclasses import dataclass

#: What a process holds before its first pixel: the interpreter, the libraries and the compiler at its peak.
PROCESS_BYTES = 330_000_000
#: What the client of a cluster holds, with the scheduler inside it.
CLIENT_BYTES = 240_000_000
#: A process that cannot have this much for pixels is not worth its interpreter.
_LEAST_WORKING_BYTES = 40_000_000


@dataclass(frozen=True)
class Machine:
    """The processes, threads and memory with which tiles are computed."""

    processes: int
    #: In each process.
    threads: int
    #: For each process, `PROCESS_BYTES` included.
    memory: int

    @property
    def workers(self) -> int:
        return self.processes * self.threads

    @property
    def thread_memory(self) -> int:
        return (self.memory - PROCESS_BYTES) // self.threads


def split_into_processes(workers: int, memory: int) -> Machine:
    """A local cluster within a budget. Where each worker cannot have a process, they share fewer."""
    memory -= CLIENT_BYTES
    most = max(min(workers, memory // (PROCESS_BYTES + _LEAST_WORKING_BYTES)), 1)
    processes = max(range(1, most + 1), key=lambda count: (workers // count * count, count))
    return Machine(processes, workers // processes, max(memory, 0) // processes)
