import subprocess
import sys

SCRIPT = """
from matplotlib.figure import Figure
from simpiv.report import drawing

figures = [Figure((2, 1)) for _ in range(3)]
for n, figure in enumerate(figures):
    figure.text(0.5, 0.5, str(n))
together, alone = drawing.pngs(figures), [drawing.pngs([figure])[0] for figure in figures]
print(drawing._may_fork(), together == alone, len(set(together)))
"""


def test_forked_processes_draw_the_same_pictures_in_order():
    # In a process of its own, because other tests leave threads that rule out a fork.
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == [str(sys.platform == "linux"), "True", "3"]
