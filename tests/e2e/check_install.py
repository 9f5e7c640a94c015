"""`make test-install`. Not named test_*, since it downloads every dependency. The git URL installs HEAD."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.daemon import check_fault_and_recovery, station

ROOT = Path(__file__).resolve().parents[2]


def build_wheel(folder):
    # From a copy, so that nothing left in build/ gets in.
    copy = folder / "source"
    shutil.copytree(ROOT / "daemon", copy / "daemon", ignore=shutil.ignore_patterns("*.egg-info"))
    for file in filter(Path.is_file, ROOT.iterdir()):
        shutil.copy(file, copy)
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, copy], check=True)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    package = build_wheel(folder) if request.param == "wheel" else f"git+{ROOT.as_uri()}"
    programs = folder / "venv/bin"
    subprocess.run([sys.executable, "-m", "venv", programs.parent], check=True)
    subprocess.run([programs / "pip", "install", "--quiet", package], check=True, cwd=folder)
    where = [programs / "python", "-c", "import fmwatch; print(fmwatch.__file__)"]
    assert subprocess.check_output(where, cwd=folder, text=True).startswith(str(folder))
    yield programs / "fmwatch"
    shutil.rmtree(folder)


@pytest.mark.parametrize("receiver", ["rtl_tcp", "rtlsdr"])
def test_the_installed_daemon_does_the_main_job(installed, tmp_path, receiver):
    with station(tmp_path, receiver) as site:
        check_fault_and_recovery(site, command=[installed])
