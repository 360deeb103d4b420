"""How much memory the m×m matrices need, and how much there is."""

import math

# Matrices alive at once: where S is formed and solved, and in a task that builds a Gram matrix.
# A cluster's client, which may host the scheduler, also holds the copies that travel.
SQUARES_IN_A_SOLVE, SQUARES_IN_A_TASK, SQUARES_WITH_A_CLUSTER = 6, 4, 11
_WORKER_AT_REST = 400e6  # bytes of a process with the libraries and the kernels loaded


def room_in_a_worker(limit: float, pauses_at: float) -> float:
    """The bytes that its tasks may use together, before Dask pauses it and then kills it."""
    return max(pauses_at * limit - _WORKER_AT_REST, limit / 10)


def limit_for(n_bytes: float, pauses_at: float) -> float:
    """The memory limit that leaves a worker so much room."""
    return (n_bytes + _WORKER_AT_REST) / pauses_at


def memory_here() -> int:
    """Bytes that this process may use, under a container's limit too."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def solve_bytes(m: int, n_squares: int = SQUARES_IN_A_SOLVE) -> int:
    return 8 * n_squares * m * m


def largest_m(memory: float, n_squares: int = SQUARES_IN_A_SOLVE) -> int:
    return math.isqrt(int(memory / solve_bytes(1, n_squares)))


def lack_of_room(m: int, place: str, memory: float, n_squares: int) -> str:
    if m <= largest_m(memory, n_squares):
        return ""
    return (
        f"{m:,} variables need {solve_bytes(m, n_squares) / 1e9:,.1f} GB for their m×m "
        f"matrices, and {place} has {memory / 1e9:,.1f} GB, enough for about "
        f"{largest_m(memory, n_squares):,}. Keep fewer columns with top= (--top K) or "
        "min_df= (--min-df), or use more memory."
    )
