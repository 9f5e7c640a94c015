"""A slice of `make campaign`, with the stations that once fooled the meter."""

import pytest

from support.campaign import Tally

ONCE_WRONG = (
    3, 72, 76, 88, 180, 226, 290, 305, 352, 387, 404, 420, 433, 447, 489, 510, 678,
    2454, 2510, 3149, 3217, 3822, 3828, 3928, 3990, 5009, 5393, 5395, 5439, 6284, 6601, 8334, 8556,
)  # fmt: skip


@pytest.mark.parametrize("seeds", [range(30), range(30, 60), ONCE_WRONG])
def test_no_false_verdicts_and_honest_uncertainty(seeds):
    tally = Tally()
    for seed in seeds:
        tally.add(seed)
    assert tally.false_fails == []
    assert tally.false_passes == []
    assert tally.counts["caught"] > 5
    assert tally.covered_share >= 0.95
    assert tally.clean_unknown_share < 0.05
