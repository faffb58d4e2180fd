"""`python -m simpiv`."""

import sys

from simpiv.cli.main import main

sys.exit(main())
