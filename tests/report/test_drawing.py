import io

from matplotlib.figure import Figure
from PIL import Image

from simpiv.report import drawing


def test_figures_become_pngs_in_order():
    figures = [Figure((2, 1), facecolor=colour) for colour in ("red", "lime", "blue")]
    images = [Image.open(io.BytesIO(png)) for png in drawing.pngs(figures)]
    assert [(image.format, image.size) for image in images] == [("PNG", (240, 120))] * 3
    assert [image.getpixel((5, 5)) for image in images] == [(255, 0, 0), (0, 255, 0), (0, 0, 255)]
