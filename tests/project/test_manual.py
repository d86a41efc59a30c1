"""Every example in the README and the manual runs, and every link leads somewhere."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxspde.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_blocks_run(page):
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")
    if page.name == "README.md":
        found = namespace["found"]
        assert found.equations["u"].drift.coefficients == pytest.approx({"u": 1, "u^3": -1, "u_xx": 1}, abs=0.2)
        assert not found.warnings


def test_commands_run():
    script = "".join(blocks(ROOT / "docs" / "command.md", "sh")).replace("\\\n", " ")
    commands = [words for line in script.splitlines() if (words := shlex.split(line, comments=True))]
    assert {words[1] for words in commands} == {"simulate", "inspect", "discover", "predict", "check", "export"}
    for words in commands:
        assert (words[0], main(words[1:])) == ("jaxspde", 0)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([\w./-]+)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_warning_is_explained():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("jaxspde/diagnostics/*.py"))
    explained = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(re.findall(r'Concern\(\s*"(\w+)"', source)) == set(explained)
