"""The manual's commands run, its references match the code, and its links lead somewhere."""

import json
import re
import shlex
from pathlib import Path

import pytest

import simpiv
from scripts import reference
from tests.cli.commands import command

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Runs a walk-through's code in an empty folder, and gives the numbers that Python printed."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        text = (ROOT / "docs/walkthroughs" / name).read_text(encoding="utf-8")
        printed = ""
        for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
            if language == "python":
                exec(block, {})
                printed += capsys.readouterr().out
                continue
            for program, *words in map(shlex.split, block.splitlines()):
                code, _, err = command(capsys, *words)
                assert (program, code) == ("simpiv", 0), err
        return [float(number) for number in re.findall(r"\d+\.?\d*", printed)]

    return run


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


def test_plan_an_experiment(follow):
    follow("plan.md")
    budget = summary("budget")["budget"]["u"]
    assert budget["sys"] < budget["total"] < summary("first")["error"]["u"]["rms"]


def test_assess_your_own_software(follow):
    (whole_pixels,) = follow("software.md")
    assert summary("ours")["error"]["u"]["rms"] < summary("scored")["error"]["u"]["rms"]
    assert 0.25 < whole_pixels < 0.45


def test_error_bars_on_measured_data(follow):
    mean, interval, *_ = follow("error-bars.md")
    # The wake's middle moves at 10 m/s less 40 %.
    assert abs(mean - 6) < 2 * interval < 0.5
    assert 0 < summary("unseen")["coverage"]["u"] < 1


@pytest.mark.parametrize(
    ("page", "write"),
    [("setup-keys.md", reference.setup_keys), ("commands.md", reference.commands)],
)
def test_references_are_current(page, write):
    # How the help is laid out depends on Typer's version; the keys and options do not.
    def names(text):
        return set(re.findall(r"^## .*|^\| `.*|--[a-z-]{3,}\b", text, re.MULTILINE))

    assert names((ROOT / "docs" / page).read_text(encoding="utf-8")) == names(write())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_exist(page):
    text = page.read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert set(re.findall(r"\bsimpiv\.(\w+)\(", text)) <= set(simpiv.__all__)


def test_every_public_name_loads_and_is_described():
    manual = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in set(simpiv.__all__) - {"__version__"}:
        assert getattr(simpiv, name).__doc__
        assert f"`{name}" in manual
