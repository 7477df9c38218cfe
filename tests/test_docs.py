"""Each page's examples run in order, as a reader would run them, and give the output that it shows."""

import re
import shlex
from pathlib import Path

import pytest

from jaxlife import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = r"(?<!<!-- not run -->\n)^```(python|sh(?=\njaxlife (?:fit|compare)))\n(.*?)^```\n"
EXAMPLE = re.compile(rf"{CODE}(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?)")


def name(page):
    return str(page.relative_to(ROOT))


def case(page):
    for_newcomers = page.stem.startswith(("README", "tutorial"))
    return pytest.param(page, id=name(page), marks=() if for_newcomers else pytest.mark.slow)


@pytest.mark.filterwarnings("error::jaxlife.NoAnswerWarning")
@pytest.mark.parametrize("page", [case(page) for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))])
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, name(page), "exec"), names)
        else:
            assert cli.main(shlex.split(code)[1:]) == 0
        printed = capsys.readouterr().out
        assert not re.search(r"\bnan\b", printed)
        assert not shown or is_as_shown(printed, shown), printed


def is_as_shown(printed, shown):
    """Another processor may round a last digit the other way."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))

    def close(a, b):
        unit = 10.0 ** -len(b.partition(".")[2]) if "." in b else 0
        return abs(float(a.replace(",", "")) - float(b.replace(",", ""))) <= 1.5 * unit

    return ours[::2] == theirs[::2] and all(map(close, ours[1::2], theirs[1::2]))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_every_output_follows_the_code_that_prints_it(page):
    assert "```text" not in EXAMPLE.sub("", page.read_text("utf-8"))


def test_the_whole_paper_is_also_a_script():
    ((_, example, _),) = EXAMPLE.findall((ROOT / "docs/your-own-paper.md").read_text("utf-8"))
    script = (ROOT / "experiments/own_paper.py").read_text("utf-8")
    assert script.endswith(example.replace("REPLICATIONS = 20", "REPLICATIONS = 1000"))
