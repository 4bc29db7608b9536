"""The manual works as typed: `sh` and `python` blocks run, `yaml` blocks load, and `console` commands parse."""

import contextlib
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import anisotile
from anisotile.cli import main
from anisotile.cli.commands import app
from anisotile.config.presets import presets
from anisotile.config.reference import markdown
from anisotile.methods.base import Grid
from anisotile.methods.trained import Trained

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """The page's headings, as GitHub names them in a link."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def commands(text):
    return [line for line in text.replace("\\\n", " ").splitlines() if shlex.split(line, comments=True)]


def run_command(line):
    words = shlex.split(line, comments=True)
    if words[0] != "anisotile" or "|" in words:
        subprocess.run(["bash", "-o", "pipefail", "-c", line], check=True)
    elif ">" in words:
        with open(words[-1], "w", encoding="utf-8") as file, contextlib.redirect_stdout(file):
            assert main(words[1:-2]) == 0, line
    else:
        # In this process, which saves a start-up for each line.
        assert main(words[1:]) == 0, line


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", str(folder), "--size", "512"]) == 0
    return folder


@every_page
def test_examples_run(page, demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in blocks(page):
        if language == "yaml":
            named = re.match(r"# (\S+\.yaml)", text)
            path = Path(named[1] if named else "example.yaml")
            path.write_text(text, encoding="utf-8")
            assert anisotile.load_config(path)
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            for line in commands(text):
                run_command(line)


@every_page
def test_commands_that_need_the_readers_files_parse(page):
    for language, text in blocks(page):
        lines = re.findall(r"^\$ (?:\w+=\S+ )*(anisotile .*)", text.replace("\\\n", " "), re.MULTILINE)
        for line in lines if language == "console" else ():
            words = shlex.split(re.split(r" [>|&]", line)[0], comments=True)
            _, bound, _ = app.parse_args(words[1:], exit_on_error=False)
            if options := bound.arguments.get("options"):
                options.config = options.config if options.config in presets() else "denoise"
                assert options.settings()


@every_page
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme] == []


def test_the_config_reference_is_current():
    page = ROOT / "docs/reference/config.md"
    assert page.read_text(encoding="utf-8").endswith(markdown()), "run scripts/write_reference.py"


@pytest.mark.parametrize("page", ["reference/methods.md", "explanations/trained.md"])
def test_the_trained_methods_reach_is_that_of_its_weights(page):
    z, *plane = Trained(weights="general-2").reach(Grid((1.0, 1.0, 1.0)))
    assert f"{max(plane)}, and {z} along Z" in (ROOT / "docs" / page).read_text(encoding="utf-8")
