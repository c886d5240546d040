"""The summary that a notebook shows."""

import base64
import html
import io
from collections.abc import Mapping

from gammapy.maps import Geom
from matplotlib.figure import Figure

from .sky import Panel, aspect, draw_sky, layout, projected


def summary_html(
    caption: str, rows: Mapping[str, str], geom: Geom, panel: Panel
) -> str:
    """Return a small picture beside a table of the rows that are not empty."""
    cells = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in rows.items()
        if text
    )
    geom, (panel,) = projected(geom, [panel])
    # A figure outside pyplot, which a notebook would show a second time.
    figure = Figure((4.4, 3 * aspect(geom) + 0.8), layout=layout())
    draw_sky(figure, (1, 1, 1), geom, panel)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=80, bbox_inches="tight")
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:1em;align-items:center">'
        f'<img alt="Map of the {html.escape(panel.title.lower())}" '
        f'src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
        f'<table style="flex:1 1 20em"><caption>{caption}</caption>{cells}</table>'
        "</div>"
    )
