"""The manual's examples run, and the pages, files and names that it mentions exist."""

import os
import pkgutil
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote

import pytest

from mecbo_api import Client
from mecbo_api.server import local_server
from support.server import unavailable

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]
ADDRESS = "http://127.0.0.1:8000"
NOT_PYTHON = {"mecbo.client", "mecbo.controllers", "mecbo.db"}  # a logger, an entry point group and a file
FENCED = re.compile(r"(?ms)^```(\w*)[^\n]*\n(.*?)^```")


def blocks(page, language):
    """Each padded to its place in the page, so that a traceback names the right line."""
    text = page.read_text()
    return [
        "\n" * text.count("\n", 0, each.start(2)) + each[2] for each in FENCED.finditer(text) if each[1] == language
    ]


def prose(page):
    return FENCED.sub("", page.read_text())


def anchors(page):
    """As GitHub makes them."""
    titles = re.findall(r"(?m)^#+ +(.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", title.strip().lower()).replace(" ", "-") for title in titles}


def links(page):
    text = re.sub(r"`[^`\n]*`", "code", prose(page))
    found = re.findall(r"\]\(([^)\s]+)", text) + re.findall(r'\b(?:src|srcset|href)="([^"]+)"', text)
    return [unquote(link) for link in found if not re.match(r"[a-z]+:", link)]


@pytest.fixture(scope="module")
def own_server():
    with local_server() as running:
        yield running


@pytest.fixture
def url(own_server, tmp_path, monkeypatch):
    """What a reader starts with: an empty server, an empty folder and no settings."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("MECBO_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with Client(own_server.url) as client:
        for each in client.list(limit=1000)["items"]:
            client.delete(each["id"])
    return own_server.url


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_examples_run(page, url):
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block.replace(ADDRESS, url), page, "exec"), namespace)


def test_the_curl_round_trip_in_the_readme_teaches_a_deployment(url):
    if not shutil.which("curl"):
        unavailable("curl is not installed")
    script = "".join(block for block in blocks(README, "sh") if block.lstrip().startswith("curl"))
    assert script, "README.md has no sh block that starts with curl"
    strict = 'set -euo pipefail; curl() { command curl --fail "$@"; }\n'
    here = script.replace(ADDRESS.removeprefix("http://"), url.removeprefix("http://"))
    assert ":8000" not in here, f"write the server's address as {ADDRESS}"
    subprocess.run(["bash", "-c", strict + here], check=True, timeout=120, stdin=subprocess.DEVNULL)
    with Client(url) as client:
        [deployment] = client.list()["items"]
    assert deployment["observations"] == deployment["suggestions"] >= 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert target.resolve().is_relative_to(ROOT.resolve()), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    listed = {(ROOT / link.partition("#")[0]).resolve() for link in links(README)}
    assert [page.name for page in PAGES[1:] if page.resolve() not in listed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_paths_in_the_repository_exist(page):
    paths = re.findall(r"(?<![\w/.-])(?:mecbo|api|simulator|tests|docs|docker|\.ci)/[\w./-]*[\w/]", page.read_text())
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_names_exist(page):
    for name in set(re.findall(r"`(mecbo(?:_api|_sim)?(?:\.\w+)+)[`(]", prose(page))) - NOT_PYTHON:
        pkgutil.resolve_name(name)
    # A link such as [`Service.observe`](../api/….py) says where a name is defined.
    for name, file in re.findall(r"\[`([\w.]+)`\]\(([^)]+\.py)\)", prose(page)):
        source = (page.parent / file).read_text()
        for part in name.split("."):
            assert re.search(rf"\b(def|class) {part}\b", source), f"{file} does not define {name}"
