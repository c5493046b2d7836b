"""The gallery shows today's models. If this fails, run `make gallery`."""

import pytest
from manual import ROOT

import mvjax as mv
from docs.gallery.page import GROUPS, INTRODUCTION, code_of

SCENES = {kind.__name__: make for group in GROUPS.values() for kind, make in group.items()}


@pytest.mark.parametrize("name", mv.models.__all__)
def test_a_model_has_its_code_and_a_picture_on_the_page(name):
    page = (ROOT / "docs/gallery.md").read_text()
    assert page.startswith(INTRODUCTION)
    assert code_of(getattr(mv.models, name)) in page
    assert (ROOT / f"docs/gallery/{name}.png").is_file()


@pytest.mark.long
@pytest.mark.parametrize("name", mv.models.__all__)
def test_a_scene_meets_its_known_answer(name):
    assert SCENES[name]().holds
