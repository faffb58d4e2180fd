"""Run the cases named on the command line, or all of them.

A case is any module of this package with `run(figure) -> list[Check]`.
"""

import argparse
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

from matplotlib.figure import Figure

HERE = Path(__file__).parent
OUT = HERE.parent / "out" / "propagation"


def main() -> int:
    names = sorted(m.name for m in pkgutil.iter_modules([str(HERE)]) if m.name != "__main__")
    modules = {name: import_module(f"{__package__}.{name}") for name in names}
    cases = {name: module for name, module in modules.items() if hasattr(module, "run")}
    parser = argparse.ArgumentParser(prog="python -m validation.propagation")
    parser.add_argument("cases", nargs="*", help=", ".join(cases))
    chosen = parser.parse_args().cases or list(cases)
    if unknown := set(chosen) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}; choose from {', '.join(cases)}")
    OUT.mkdir(parents=True, exist_ok=True)
    failed = 0
    for name in chosen:
        title = str(cases[name].__doc__).splitlines()[0].rstrip(".")
        print(title, flush=True)
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        checks = cases[name].run(figure)
        for check in checks:
            print(f"  {'PASS' if check.passed else 'FAIL'}  {check.text}")
        passed = all(check.passed for check in checks)
        figure.suptitle(f"{title}: {'pass' if passed else 'FAIL'}")
        figure.savefig(OUT / f"{name}.png", dpi=110)
        failed += not passed
    print(f"{len(chosen) - failed} of {len(chosen)} cases pass. Plots: {OUT}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
