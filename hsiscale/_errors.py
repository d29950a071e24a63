import difflib
from collections.abc import Iterable


class HsiscaleError(ValueError):
    """Something the user can mend. The message is one line that names the cause and the remedy."""


class HsiscaleWarning(UserWarning):
    """The work went on, but the user should know how."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> HsiscaleError:
    choices = list(known)
    nearest = difflib.get_close_matches(name, choices, n=1)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    return HsiscaleError(f"unknown {kind} {name!r}; {hint} from: {', '.join(choices) or 'none'}")
