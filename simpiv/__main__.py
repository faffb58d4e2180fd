"""`python -m simpiv`."""

import sys

from simpiv.cli.main import program

sys.exit(program())
