"""Running a command as its user would."""

import json

from simpiv.cli.main import main


def command(capsys, *words):
    """The exit code, standard output and standard error."""
    capsys.readouterr()
    code = main([str(word) for word in words])
    return code, *capsys.readouterr()


def summary(capsys, *words):
    """What a command that must succeed prints with --json."""
    code, out, err = command(capsys, *words, "--json")
    assert code == 0, err
    return json.loads(out)


def refusal(capsys, *words):
    """The message of a command that must be refused."""
    code, out, err = command(capsys, *words)
    assert (code, out) == (2, ""), err
    assert "Traceback" not in err
    return err
