"""Run the cases named on the command line, or all three. Reports go to validation/out/doe."""

import argparse
import sys
import warnings

from simpiv.core.errors import SimpivWarning
from validation.doe import null, planar, stereo
from validation.doe.findings import OUT

CASES = {"null": null, "planar": planar, "stereo": stereo}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.doe")
    parser.add_argument("cases", nargs="*", metavar="|".join(CASES))
    parser.add_argument("--size", type=int, help="studies for null, and pairs a run for the others")
    arguments = parser.parse_args()
    if not set(arguments.cases) <= set(CASES):
        parser.error(f"choose from {', '.join(CASES)}")
    OUT.mkdir(parents=True, exist_ok=True)
    # The papers' settings break rules of thumb on purpose.
    warnings.simplefilter("ignore", SimpivWarning)
    passed = True
    for case in (CASES[name] for name in arguments.cases or CASES):
        print(str(case.__doc__).splitlines()[0], flush=True)
        for check in case.run(arguments.size or case.SIZE):
            print(f"  {'PASS' if check.passed else 'FAIL'}  {check.text}", flush=True)
            passed &= check.passed
    print(f"{'Pass' if passed else 'FAIL'}. Plots and reports: {OUT}")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
