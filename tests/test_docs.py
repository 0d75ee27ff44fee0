"""The examples of the README and the manual run, a page at a time."""

import inspect
import pathlib
import re

import jax
import matplotlib.pyplot as plt
import pytest

import pdmpjax as px

ROOT = pathlib.Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (
        blocks := re.findall(
            r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M
        )
    )
}


@pytest.mark.parametrize("page", EXAMPLES)
@pytest.mark.long
def test_examples_run(page, tmp_path, monkeypatch):
    """An example fails by its own assertions, by an error or by a warning."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    jax.config.update("jax_enable_x64", False)  # as a reader starts
    try:
        for block in EXAMPLES[page]:
            exec(compile(block, page, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)
        plt.close("all")


def test_the_manual_names_every_public_name_and_status():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert set(re.findall(r"::: pdmpjax\.(\w+)", reference)) == set(px.__all__)
    failures = (ROOT / "docs/failures.md").read_text("utf-8")
    assert [s.name for s in px.Status if f"`{s.name}`" not in failures] == ["OK"]


def test_the_gallery_has_the_present_code_and_a_picture_of_each_model():
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    for name in px.catalog.__all__:
        assert inspect.getsource(getattr(px.catalog, name)) in gallery, name
    pictures = re.findall(r"\]\((images/.*?)\)", gallery)
    assert len(pictures) == len(px.catalog.__all__)
    assert all((ROOT / "docs" / picture).exists() for picture in pictures)


def test_every_link_leads_to_a_file():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        targets = re.findall(r"\]\((?!http)([\w./-]+)[#)]", page.read_text("utf-8"))
        assert [x for x in targets if not (page.parent / x).exists()] == [], page.name
