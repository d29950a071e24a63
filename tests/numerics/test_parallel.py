import subprocess
import sys
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsiscale._numerics.parallel import each, in_parts, lent_threads


@given(st.integers(1, 6), st.integers(0, 20))
def test_the_parts_cover_the_range_once_and_in_order(threads, size):
    with lent_threads(threads):
        parts = in_parts(lambda part: list(range(size))[part], size)
    assert [number for part in parts for number in part] == list(range(size))
    assert len(parts) == max(min(threads, size), 1)


def test_lent_threads_work_together_and_are_given_back():
    meeting = threading.Barrier(3, timeout=60)
    with lent_threads(3):
        assert sorted(each(lambda _: meeting.wait(), range(3))) == [0, 1, 2]
    assert set(each(lambda _: threading.current_thread(), range(3))) == {threading.current_thread()}


def test_an_error_in_a_part_reaches_the_caller():
    with lent_threads(2), pytest.raises(ZeroDivisionError):
        in_parts(lambda part: 1 / part.start, 4)


@pytest.mark.slow
def test_editing_a_kernel_renews_the_cached_kernels_that_call_it(tmp_path):
    head = "from hsiscale._numerics.compiled import kernel\n"
    texts = {
        "__init__": "",
        "inner": f"{head}@kernel\ndef step(x):\n    return x + 1\n",
        "middle": f"{head}from mine.inner import step\n@kernel\ndef twice(x):\n    return step(step(x))\n",
        "outer": f"{head}from mine.middle import twice\n@kernel\ndef top(x):\n    return twice(x)\n",
    }
    (tmp_path / "mine").mkdir()
    for name, text in texts.items():
        (tmp_path / "mine" / f"{name}.py").write_text(text)

    def result_and_hits():
        code = "from mine.outer import top; print(top(0), len(top.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()

    assert [result_and_hits(), result_and_hits()] == [["2", "0"], ["2", "1"]]
    (tmp_path / "mine" / "inner.py").write_text(texts["inner"].replace("+ 1", "+ 10"))
    assert result_and_hits() == ["20", "0"]
