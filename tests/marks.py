"""Cases that are left to `make test-all`, so that CI stays under ten minutes."""

from functools import partial

import pytest

slow = partial(pytest.param, marks=pytest.mark.slow)
