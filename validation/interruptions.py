"""Commands killed at random moments, and started together: is any work lost?

Each command runs in a forked copy of this process, so that the moments fall in its work and its
writing and not in Python's imports. That needs Linux or macOS. Arguments choose among the checks:
run, doe, netcdf, text and together.
"""

import io
import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from contextlib import chdir, redirect_stderr, redirect_stdout
from multiprocessing.process import BaseProcess
from pathlib import Path

import simpiv
from simpiv.cli.main import main as simpiv_main
from simpiv.io.results import read_result
from simpiv.io.swap import mend
from simpiv.study.engine import checkpoints

MOMENTS = 20  # for each command; SIGKILL and SIGINT take turns
# When the last command returned. Its process lives some ms longer, and no signal reaches it then.
ENDED = multiprocessing.RawValue("d")
SETUP = """
flow = { kind = "uniform", velocity = ["1 m/s", "0.3 m/s", "0 m/s"] }
particles = { diameter = "1 um", ppp = 0.05 }
laser = { thickness = "1.5 mm", dt = "200 us" }
processing = { windows = [32, 32] }
run = { pairs = 60, seed = 1 }

[[camera]]
resolution = [64, 64]
pixel_pitch = "6.5 um"
focal_length = "105 mm"
f_number = 11
magnification = 0.08
peak_counts = 800
read_noise = 6
"""
DOE = '[doe.factors]\n"laser.dt" = ["150 us", "200 us"]\n"camera.f_number" = [8, 11]\n'
# Each command, and the words that make it another study.
COMMANDS = {
    "run": ("run a.toml --no-uncertainty --set run.pairs=600 -o out", "--set run.seed=2"),
    "doe": ("doe doe.toml -o out", "--set run.seed=2"),
    "netcdf": ("correlate images --background mean -o out/v.nc", "--windows 32"),
    "text": ("correlate images --background minimum -o out/v.csv", "--windows 32"),
}


def here(line: str) -> None:
    """Run a command in this process, which also loads all that it needs."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as said:
        code = simpiv_main(line.split())
    assert code == 0, said.getvalue()


def start(line: str, log: str = "log") -> BaseProcess:
    def child() -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with open(log, "w", buffering=1) as file, redirect_stdout(file), redirect_stderr(file):
            ready.set()
            code = simpiv_main(line.split())
        ENDED.value = time.monotonic()
        os._exit(code)

    context = multiprocessing.get_context("fork")
    ready = context.Event()
    process = context.Process(target=child)
    process.start()
    ready.wait()
    return process


def results(folder: str = "out") -> dict[str, object]:
    """What a reader finds: each file's numbers, or its bytes."""
    mend(Path(folder))
    found: dict[str, object] = {}
    for file in filter(Path.is_file, Path(folder).glob("[!.]*")):
        if file.suffix == ".nc":
            arrays = read_result(file).variables.items()
            found[file.name] = {
                n: str(v.values) if v.dtype.kind in "OU" else v.values.tobytes() for n, v in arrays
            }
        elif file.suffix == ".html":
            found[file.name] = file.read_text(encoding="utf-8").partition('"study": ')[2][:18]
        else:
            found[file.name] = file.read_bytes()
    return found


def leftovers() -> list[str]:
    return [p.name for p in Path("out").iterdir() if p.name[0] == "." or p.name == "checkpoint"]


def killed(name: str, line: str, other: str, chance: random.Random) -> bool:
    """Interrupt a command that overwrites another study, and then give it again."""
    for folder in ("out", "earlier"):
        shutil.rmtree(folder, ignore_errors=True)
    here(f"{line} {other}")
    earlier, line = results(), f"{line} --force"
    shutil.copytree("out", "earlier")
    began = time.monotonic()
    start(line).join()
    duration, expected = time.monotonic() - began, results()
    faults, stopped, resumed, slowest = [], 0, 0, 0.0
    for k in range(MOMENTS):
        shutil.rmtree("out")
        shutil.copytree("earlier", "out")
        how = (signal.SIGKILL, signal.SIGINT)[k % 2]
        process = start(line)
        process.join(chance.uniform(0, duration))
        if sent := process.is_alive() and time.monotonic():
            os.kill(process.pid or 0, how)
            process.join()
            slowest = max(slowest, time.monotonic() - sent)
        stopped += process.exitcode != 0
        found, said = results(), Path("log").read_text()
        checks = {
            "results are mixed or lost": found in (earlier, expected) and earlier != expected,
            "the signal was swallowed": process.exitcode != 0 or not 0 < sent < ENDED.value,
            "a traceback": "Traceback" not in said and "Exception ignored" not in said,
            "a .part file": how == signal.SIGKILL or not list(Path("out").rglob("*.part")),
        }
        if process.exitcode:
            start(line).join()
            resumed += "Resuming" in Path("log").read_text()
        checks |= {"other numbers": results() == expected, "files are left": not leftovers()}
        faults += [f"{how.name} {k}: {fault}" for fault, good in checks.items() if not good]
    print(
        f"{'FAIL' if faults else 'pass'}  {name}: stopped {stopped} of {MOMENTS} times, within "
        f"{slowest:.1f} s, and resumed {resumed} times from a checkpoint",
        *faults,
        sep="\n      ",
        flush=True,
    )
    return not faults


def together() -> bool:
    """Two seeds started at once, in the default folder and then with the same -o."""
    line, good = "run a.toml --no-uncertainty --set run.pairs=600 --set run.seed=", True
    for words, codes in (("", [0, 0]), ("-o both", [0, 2])):
        runs = {seed: start(f"{line}{seed} {words}", f"log{seed}") for seed in (1, 2)}
        for process in runs.values():
            process.join()
        stored = Path().glob("both/summary.json" if words else "simpiv-a*/summary.json")
        seeds = sorted(json.loads(file.read_text())["seed"] for file in stored)
        good &= sorted(process.exitcode or 0 for process in runs.values()) == codes
        good &= seeds == [seed for seed, process in runs.items() if process.exitcode == 0]
    print(f"{'pass' if good else 'FAIL'}  two runs together: each that ends well keeps its results")
    return good


def main() -> int:
    checkpoints._PAUSE = 0.05  # these studies last a second or two
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("a.toml").write_text(SETUP)
        Path("doe.toml").write_text(SETUP + DOE)
        simpiv.write_images(simpiv.load_setup("a.toml"), "images")
        passed = [
            together() if name == "together" else killed(name, *COMMANDS[name], random.Random(name))
            for name in sys.argv[1:] or [*COMMANDS, "together"]
        ]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
