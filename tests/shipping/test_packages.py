"""Each way of getting zerovar, in a clean environment outside the checkout."""

import os
import platform
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

ROOT, MAIN_JOB = Path(__file__).parents[2], Path(__file__).with_name("main_job.py")
MATURIN = Path(sys.executable).with_name("maturin")

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the release workflow checks the other platforms")


def run(*command, cwd=ROOT, **variables):
    done = subprocess.run(command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def means(*python, cwd=ROOT):
    return np.array(run(*python, "-I", MAIN_JOB, cwd=cwd).split(), float)


def check_installation(requirement, folder):
    python = folder / "env/bin/python"
    run(sys.executable, "-m", "venv", "--without-pip", folder / "env")
    run(sys.executable, "-m", "pip", "--python", python, "install", "--quiet", requirement, cwd=folder)
    installed = run(sys.executable, "-m", "pip", "--python", python, "freeze", cwd=folder)
    assert set(re.findall(r"^\w+", installed, re.MULTILINE)) == {"numpy", "tqdm", "zerovar"}
    assert_allclose(means(python, cwd=folder), means(sys.executable), rtol=1e-6)
    assert "usage: zerovar" in run(python.with_name("zerovar"), "--help", cwd=folder)


def test_the_wheel(tmp_path):
    run(MATURIN, "build", "--release", "--interpreter", sys.executable, "--out", tmp_path)
    [wheel] = tmp_path.glob("zerovar-*-cp311-abi3-manylinux*.whl")
    with zipfile.ZipFile(wheel) as archive:
        [library] = [archive.extract(name, tmp_path / "unpacked") for name in archive.namelist() if ".so" in name]
    needed = set(re.findall(r"NEEDED.*\[([a-z]+)", run("readelf", "--dynamic", library)))
    assert {"libc"} <= needed <= {"ld", "libc", "libdl", "libgcc", "libm", "libpthread", "librt"}
    check_installation(wheel, tmp_path)


def test_the_crate():
    run("cargo", "package", "--locked", "--allow-dirty", "--package", "zerovar", CARGO_PROFILE_DEV_DEBUG="0")


@pytest.fixture
def sdist(tmp_path):
    run(MATURIN, "sdist", "--out", tmp_path)
    return next(tmp_path.glob("zerovar-*.tar.gz"))


def test_the_sdist_resolves(sdist):
    """The part of installing it that is quick enough for every change."""
    printed = run(sys.executable, "-m", "pip", "install", "--dry-run", "--ignore-installed", sdist, cwd=sdist.parent)
    assert re.search(r"Would install .*zerovar-", printed)


def test_the_sdist(sdist):
    check_installation(sdist, sdist.parent)


def test_a_git_url(tmp_path):
    check_installation(f"git+{ROOT.as_uri()}", tmp_path)


@pytest.mark.skipif(platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs qemu-user")
@pytest.mark.parametrize("processor", ["Nehalem", "SandyBridge"])
def test_a_processor_without_avx2(processor):
    assert_allclose(means("qemu-x86_64", "-cpu", processor, sys.executable), means(sys.executable), rtol=1e-6)
