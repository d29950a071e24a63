import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # from glibc's malloc.h


def reuse_freed_memory() -> None:
    """Have glibc serve each tile from the memory that the last one freed.

    By default it hands large arrays back to the kernel, and faulting them in again takes a tenth of a run.
    This lasts as long as the process, so it is for the command line and not for a library's callers.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_MMAP_MAX, 0), (_TRIM_THRESHOLD, 2**31 - 1), (_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)
