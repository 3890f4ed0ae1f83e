import pytest
from operator_kinds import every_kind


@pytest.fixture(scope="session")
def kinds(tmp_path_factory):
    return every_kind(tmp_path_factory.mktemp("kinds"))
