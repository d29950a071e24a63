"""The function that says what a file holds."""

import os
from typing import Any

from hsiscale._errors import HsiscaleError
from hsiscale._io.location import Location, StorageError
from hsiscale._io.opening import open_cube
from hsiscale._io.summary import summarise
from hsiscale._output.workspace import progress_of


def info(path: str | os.PathLike[str], **options: Any) -> dict[str, str]:
    """Describe a cube from its header, in words. The keywords are those of `open_cube`.

    The entry "unfinished" is there if a run for this path has not ended, and says how far it got. The other entries
    are for people to read, and their wording may change.
    """
    if not isinstance(path, str | os.PathLike):
        raise HsiscaleError(f"expected the path of a cube, not {type(path).__name__}; print a DataArray instead")
    progress = progress_of(Location.of(path, options.get("storage_options")))
    unfinished = {"unfinished": f"{progress}; repeat the command that began it"} if progress else {}
    try:
        return summarise(open_cube(path, **options)) | unfinished
    except HsiscaleError as error:
        if not unfinished or isinstance(error, StorageError):
            raise
        return unfinished
