from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SURVEYING = {"default", "harm", "survey"}  # the folders in which nearly every case surveys a scene of its own


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """In those folders, all but the first and the last case of a test count as slow. So do faults in real scenes."""
    cases = defaultdict(list)
    for item in items:
        if item.path.parent.name == "harm" and "shared" in item.fixturenames:
            item.add_marker("slow")
        if item.path.parent.name in SURVEYING and not item.get_closest_marker("slow"):
            cases[item.path, item.originalname].append(item)
    for of_one_test in cases.values():
        for item in of_one_test[1:-1]:
            item.add_marker("slow")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real sample files are not beside this checkout")
    return folder
