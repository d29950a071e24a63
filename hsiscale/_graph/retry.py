import errno
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_PAUSES = (0.1, 0.5, 2.0)
_LASTING = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES}


def retried(action: Callable[[], Result]) -> Result:
    """Repeat a read or a write that fails in a way that may pass, as on a network file system."""
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno in _LASTING:
                raise
        time.sleep(pause)
    return action()
