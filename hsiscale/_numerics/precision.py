from collections.abc import Callable
from typing import Any, cast

import numpy as np

# A float64 scalar would widen a whole loop, and compile its kernel a second time. To the type checker it is a float.
single = cast(Callable[[Any], float], np.float32)
