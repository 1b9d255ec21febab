"""Whatever a release offered is still offered, and nothing that it offered needs more than it did."""

from pathlib import Path

import pytest

from released.surface import facts


@pytest.mark.parametrize("release", sorted(Path(__file__).parent.glob("*.txt")), ids=lambda path: path.stem)
def test_no_released_program_breaks(release, server):
    then, now = set(release.read_text().splitlines()), facts(server)
    assert not {fact for fact in then - now if " requires " not in fact}
    subjects = {fact.split(" may be ")[0] for fact in then}
    assert not {fact for fact in now - then if " requires " in fact and fact.split(" requires ")[0] in subjects}
