"""Judge many random stations through random receiver faults, and count the mistakes."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.campaign import Tally, echoed_case, random_case


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--echoes", action="store_true", help="add a strong echo to every station")
    parser.add_argument("--verbose", action="store_true", help="list each truth outside its uncertainty too")
    options = parser.parse_args()
    tally = Tally()
    for seed in range(options.first_seed, options.first_seed + options.stations):
        tally.add(seed, echoed_case if options.echoes else random_case)
    mistakes = {"false fail": tally.false_fails, "false pass": tally.false_passes}
    for kind, notes in (mistakes | ({"outside": tally.outside} if options.verbose else {})).items():
        for note in notes:
            print(f"{kind}:", *(round(each, 2) if isinstance(each, float) else each for each in note))
    counts = tally.counts
    print(
        f"{options.stations} stations:",
        ", ".join(f"{counts[each]} {each}" for each in ("pass", "marginal", "fail", "unknown")),
    )
    print(f"False fails: {len(tally.false_fails)}. False passes: {len(tally.false_passes)}.")
    print(f"Violations that failed: {counts['caught']} of {counts['violations']}")
    print(f"Truth inside the uncertainty: {tally.covered_share:.1%} of {counts['figures']} (target 95 %)")
    print(
        f"Unknown on clean signals: {tally.clean_unknown_share:.1%} of {counts['clean']} (target under 5 %)"
    )
    met = tally.covered_share >= 0.95 and tally.clean_unknown_share < 0.05
    return 0 if met and not any(mistakes.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
