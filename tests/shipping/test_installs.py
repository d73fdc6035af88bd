"""mecbo as users install it: from a wheel or a git URL, into a new environment, away from the checkout.

Its dependencies are linked in from the development environment, as support/installs.py explains.
"""

import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import contextmanager

import httpx
import pytest

from support.calls import assert_problem, offloading
from support.installs import PYPROJECT, ROOT, Environment
from support.public_data import PUBLIC, needs_public_data
from support.server import unavailable


def git(folder, *arguments):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    return subprocess.check_output(["git", "-C", folder, *identity, *arguments], text=True)


@pytest.fixture(scope="module")
def files():
    """What a commit of the working tree would hold."""
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        unavailable("needs git, and a clone")
    listed = git(ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard").split("\0")
    return [name for name in listed if (ROOT / name).is_file()]


def copy(names, folder):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    return folder


@pytest.fixture(scope="module")
def wheel(files, tmp_path_factory):
    """Built by way of a source distribution, from only those files that the Dockerfile copies."""
    copied = " ".join(re.findall(r"(?m)^COPY (.*) \S+$", (ROOT / "docker/Dockerfile").read_text())).split()
    source = copy([name for name in files if name.split("/")[0] in copied], tmp_path_factory.mktemp("source"))
    built = tmp_path_factory.mktemp("built")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", built, source], check=True)
    shutil.rmtree(source)
    [wheel] = built.glob("*.whl")
    return wheel


@contextmanager
def serving(environment):
    """On a new database in the working directory, which takes the migrations."""
    with environment.start("mecbo", "serve", "--port", "0") as process:
        try:
            url = process.stdout.readline().removeprefix("mecbo is listening on").strip()
            with httpx.Client(base_url=url, timeout=120, trust_env=False) as http:
                yield http
        finally:
            process.terminate()


def assert_pages_load(http):
    for page in ("/", "/docs"):
        assets = re.findall(r'(?:src|href)="\.?/?(assets/[^"]+)"', http.get(page).raise_for_status().text)
        assert assets
        for asset in assets:
            assert http.get(f"/{asset}").raise_for_status().content


def run_the_demo(environment):
    where = environment.run("python", "-c", "import mecbo, mecbo_api, mecbo_sim as s; print(mecbo, mecbo_api, s)")
    assert where.count(str(environment.bin.parent)) == 3
    printed = environment.run("mecbo-sim", "demo", "--slots", "3")
    assert "structured-tvbo" in printed
    assert {file.suffix for file in (environment.cwd / "mecbo-results").rglob("*.*")} == {".csv", ".html"}
    return printed


def test_the_wheel_holds_every_file_of_the_packages_and_nothing_else(files, wheel):
    folders = PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    expected = {
        folder.rpartition("/")[2] + name.removeprefix(folder)
        for folder in folders
        for name in files
        if name.startswith(f"{folder}/")
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == expected


@pytest.fixture(scope="module")
def plain(wheel, tmp_path_factory):
    """The wheel with no extra."""
    environment = Environment(tmp_path_factory.mktemp("plain"), "mecbo")
    environment.install(wheel)
    return environment


def test_a_plain_install_runs_the_demo_and_says_what_adds_the_papers_method(plain):
    printed = run_the_demo(plain)
    assert "tvbo, sits out" in printed
    assert 'pip install ".[gp]"' in printed


@needs_public_data
def test_a_plain_install_plays_the_default_on_real_sites_and_drive_logs(plain):
    sites, users = PUBLIC / "melbourne/site-optus-melbCBD.csv", PUBLIC / "melbourne/users-melbcbd-generated.csv"
    for words, note in (
        (["melbourne", "--sites", sites, "--users", users], "Stations stand at sites from"),
        (["drive", "--traces", PUBLIC / "drive-traces"], "Signal strengths are replayed"),
    ):
        printed = plain.run("mecbo-sim", "run", *words, "--slots", "3")
        assert note in printed
        assert re.search(r"(?m)^structured-tvbo +\d", printed)


def test_a_git_url_runs_the_demo_and_serves_the_pages(files, tmp_path):
    clone = copy(files, tmp_path / "clone")
    for arguments in (["init"], ["add", "."], ["commit", "--no-verify", "--message", "All of it"]):
        git(clone, *arguments)
    environment = Environment(tmp_path, "mecbo[sim]", *PYPROJECT["build-system"]["requires"])
    environment.install(f"mecbo[sim] @ git+file://localhost{clone}")  # older pips want a host
    shutil.rmtree(clone)
    assert re.search(r"(?m)^tvbo +\d", run_the_demo(environment))
    with serving(environment) as http:
        assert_pages_load(http)


def test_a_server_only_install_serves_the_default_and_names_what_the_rest_needs(plain):
    environment = plain
    heavy = ["torch", "botorch", "cvxpy", "joblib", "dask", "optuna", "psycopg"]
    found = f"from importlib.util import find_spec; print([name for name in {heavy} if find_spec(name)])"
    assert environment.run("python", "-c", found) == "[]\n"

    with serving(environment) as http:
        assert_pages_load(http)
        created = http.post("/deployments", json={"id": "d", "problem": offloading()}).raise_for_status()
        assert created.json()["controller"] == {"kind": "structured-tvbo"}
        suggestion = http.post("/suggest", json={"deployment": "d"}).json()["suggestion"]
        http.post("/observe", json={"deployment": "d", "suggestion": suggestion, "cost": 1}).raise_for_status()
        refused = http.post("/deployments", json={"id": "e", "problem": offloading(), "controller": {"kind": "tvbo"}})
        assert_problem(refused, 422, 'pip install ".[gp]"')

    for extra, command in (
        ("postgres", ["mecbo", "serve", "--db", "postgresql:///mecbo"]),
        ("sim", ["mecbo-sim", "run", "fog", "--slots", "3"]),
    ):
        printed = environment.run(*command, status=1)
        assert f'pip install ".[{extra}]"' in printed
        assert "Traceback" not in printed
