import pytest

from tests.support import scripted


@pytest.fixture
def packager(tmp_path):
    return scripted.Packager(tmp_path)


@pytest.fixture
def origin(packager, tmp_path):
    return scripted.Origin(packager, tmp_path / "out")


@pytest.fixture
def play(packager, origin):
    """The packager goes on in real time, until it has listed each of `counts` segments."""

    def play(*counts, **options):
        for count in counts:
            packager.reach(count, **options)
            origin.look()

    return play
