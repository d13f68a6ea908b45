"""The Matplotlib figure that plots are drawn on."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """Shows in a notebook although pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
