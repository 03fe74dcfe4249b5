"""The threads of BLAS. They spin while they wait, so too many make a run several times slower."""

import os

# What each library reads, besides OMP_NUM_THREADS, by threadpoolctl's name for it.
_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
    "accelerate": ("VECLIB_MAXIMUM_THREADS",),
}
# An idle thread of OpenBLAS spins for 2 to this power of cycles: long enough to bridge the calls of
# one step. Its own 28 is a tenth of a second, taken from the party whose turn is next.
_SPIN_EXPONENT = 18


def shorten_spinning() -> None:
    """Has an effect only before NumPy is imported."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", str(_SPIN_EXPONENT))


def environment_for(threads: int) -> dict[str, str]:
    """For a new process. What the user has set stays."""
    limits = {names[0]: str(threads) for name, names in _VARIABLES.items() if not _is_set(name)}
    return dict(os.environ) | limits


def set_threads(threads: int) -> int:
    """In every library for which the user has set nothing. Returns the most that any then has."""
    import scipy.linalg  # noqa: F401  # it may bring a BLAS of its own, which must be found too
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    for library in libraries:
        if not _is_set(library.internal_api):
            library.set_num_threads(threads)
    return max((int(library.num_threads) for library in libraries), default=threads)


def _is_set(library: str) -> bool:
    return any(os.environ.get(name) for name in (*_VARIABLES.get(library, ()), "OMP_NUM_THREADS"))
