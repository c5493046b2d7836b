"""Run every scene, and write the pictures and the page into docs/."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from docs.gallery.page import GROUPS, page
from mvjax import models

DOCS = Path(__file__).parent.parent
COVER = {
    models.Vicsek: "Flocks",
    models.DefaultContagion: "Banks that default at a wall",
    models.PointVortices: "Merging vortices",
    models.IntegrateAndFire: "Neurons that fire and reset",
    models.DesaiZwanzig: "A phase transition",
    models.Kuramoto: "Oscillators that synchronise",
}


def drawn(ax, scene):
    ax.spines[["top", "right"]].set_visible(False)
    scene.draw(ax)
    return ax


def write(figure, path):
    """With a palette, a picture takes a third of the room."""
    figure.savefig(whole := io.BytesIO(), format="png")
    Image.open(whole).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


def main():
    scenes = {}
    for kind, make in (item for group in GROUPS.values() for item in group.items()):
        scene = scenes[kind] = make()
        print(f"{kind.__name__}: {scene.found:.6g} for {scene.known:.6g}", flush=True)
    if missed := [kind.__name__ for kind, scene in scenes.items() if not scene.holds]:
        raise SystemExit(f"These miss their known answers, so nothing was written: {missed}")
    for kind, scene in scenes.items():
        figure = Figure(figsize=(5.6, 3.5), dpi=110, layout="constrained")
        drawn(figure.subplots(), scene)
        write(figure, DOCS / "gallery" / f"{kind.__name__}.png")
    figure = Figure(figsize=(12, 6.2), dpi=110, layout="constrained")
    for ax, (kind, title) in zip(figure.subplots(2, 3).flat, COVER.items(), strict=True):
        drawn(ax, scenes[kind]).set_title(title, loc="left")
    figure.savefig(DOCS / "gallery" / "cover.png")
    (DOCS / "gallery.md").write_text(page(scenes))


if __name__ == "__main__":
    main()
