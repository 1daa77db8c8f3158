import pytest
from harness import Scratch


@pytest.fixture
def scratch(tmp_path):
    with Scratch(tmp_path) as folder:
        yield folder
