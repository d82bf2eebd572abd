"""Programs written against a release keep working: released.json may only grow."""

import json

import pytest
from surface import RELEASED, surface


def breaks(released, today):
    """What is gone, and what is newly required. An entry with '=' or '*' need not be given."""
    found = [name for name in released if name not in today]
    for name in released.keys() & today.keys():
        before, now = released[name], today[name]
        optional = {entry.partition("=")[0] for entry in now}
        found += [f"{name}: {e}" for e in before if e not in now and e not in optional]
        found += [f"{name}: {e}" for e in now if e not in before and not set(e) & set("=*")]
    return found


def test_every_released_name_signature_and_flag_still_works():
    assert breaks(json.loads(RELEASED.read_text()), surface()) == []


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (["0: u", "1: order=0", "new=1"], False),
        (["0: u=None", "1: order=0"], False),
        (["0: u", "1: order=1"], True),
        (["0: u", "order=0"], True),
        (["0: u", "1: order=0", "new"], True),
        (["0: v", "1: order=0"], True),
    ],
)
def test_a_break_is_told_from_growth(now, broken):
    assert bool(breaks({"f": ["0: u", "1: order=0"]}, {"f": now})) == broken
