"""Every example in the README and the manual runs, and prints what its page shows."""

import re
from pathlib import Path

import jax
import pytest

import jaxdme

from ..compatibility import interface
from . import pages


def case(page):
    name = page.relative_to(pages.ROOT).with_suffix("").as_posix()
    marks = [pytest.mark.optimise(page.stem in pages.HEAVY)]
    marks += [] if page.stem == "tutorial" else [pytest.mark.long]
    return pytest.param(page, id=name, marks=marks)


def ran(page):
    """Optax mixes integers with floats, which the tests' strict promotion forbids."""
    uses_optax = "import optax" in page.read_text("utf-8")
    with jax.numpy_dtype_promotion("standard" if uses_optax else "strict"):
        yield from pages.run(page)


@pytest.mark.parametrize("page", [case(a) for a in pages.PAGES if pages.examples(a)])
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed, figures in ran(page):
        advice = f"The page shows\n{example.output}but it prints\n{printed}"
        if not pages.has_other_data(page):
            assert pages.agree(example.output, printed), f"{advice}Run `make examples`."
        assert not re.search(r"\bnan\b|failed|NOT CONVERGED", printed)
        assert all(image.is_file() for image in example.images)
        if example.language == "python":
            assert len(figures) == len(example.images)
        else:
            assert all(Path(image.name).is_file() for image in example.images)


def test_no_example_or_output_is_overlooked():
    for page in pages.PAGES:
        text = page.read_text("utf-8")
        found = pages.examples(page)
        assert text.count("```python") == sum(a.language == "python" for a in found)
        assert text.count("```output") == sum(bool(a.output) for a in found), page
        commands = re.compile(r"^jaxdme (?:solve|compare|fit|scan|risk) ", re.M)
        run = sum(len(commands.findall(a.code)) for a in found)
        assert len(commands.findall(text)) == run, page


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("mean  52.3 in 1985, sd 0.05 ± 2.1e-05", True),
        ("mean 52.7 in 1985, sd 0.06 ± 2.2e-05", True),
        ("mean 53.3 in 1985, sd 0.05 ± 2.1e-05", False),
        ("mean -52.3 in 1985, sd 0.05 ± 2.1e-05", False),
        ("mean 52.3 in 1986, sd 0.05 ± 2.1e-05", False),
        ("mean 52.3 in 1985, sd 0.07 ± 2.1e-05", False),
        ("mean 52.3 in 1985, sd 0.05 ± 2.1e-04", False),
        ("mode 52.3 in 1985, sd 0.05 ± 2.1e-05", False),
        ("mean nan in 1985, sd 0.05 ± 2.1e-05", False),
        ("mean 52.3 in 1985, sd 0.05 ± 2.1e-05 1", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(printed, expected):
    assert pages.agree("mean 52.3 in 1985, sd 0.05 ± 2.1e-05", printed) == expected


def test_links_lead_to_files_and_every_image_is_shown():
    targets = set()
    for page in [*pages.PAGES, pages.ROOT / "CONTRIBUTING.md"]:
        prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.S | re.M)
        for link in re.findall(r"\]\((?!https:)([^)#]+)", prose):
            assert (page.parent / link).exists(), (page, link)
            targets.add((page.parent / link).resolve())
    assert set((pages.ROOT / "docs" / "images").resolve().iterdir()) <= targets
    assert set((pages.ROOT / "notebooks").resolve().glob("*.ipynb")) <= targets


def test_the_api_reference_has_every_export():
    folder = pages.ROOT / "docs" / "reference" / "api"
    text = "".join(page.read_text("utf-8") for page in folder.iterdir())
    listed = set(re.findall(r"^\.\. auto\w+:: .*\.(\w+)$", text, re.M))
    assert {name.split(".")[-1] for name in interface.exported()} <= listed


def test_the_citation_is_of_this_version():
    text = (pages.ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {jaxdme.__version__}\n" in text
