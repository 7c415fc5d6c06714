"""The C library and the nuts-rs example, as `make native` builds them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose

ROOT = Path(__file__).parents[1]
CAPI, BUILT = ROOT / "rust/capi", Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release"
C, CPP = ["cc", "-std=c99"], ["c++", "-std=c++11", "-x", "c++"]
SHARED = [f"-L{BUILT}", f"-Wl,-rpath,{BUILT}", "-lzerovar_c", "-lm"]
STATIC = [BUILT / "libzerovar_c.a", "-lpthread", "-ldl", "-lm"]
VALGRIND = [
    "valgrind",
    "--quiet",
    "--fair-sched=yes",
    "--error-exitcode=1",
    "--leak-check=full",
    "--errors-for-leak-kinds=definite,indirect",
]

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these compiler and linker flags are Linux's")


def run(*command):
    if not shutil.which(command[0]):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{command[0]} is not installed, or not built")
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def compiled(source, compiler, libraries, folder):
    strict = ["-Wall", "-Wextra", "-Werror", "-pedantic", f"-I{CAPI / 'include'}"]
    run(*compiler, *strict, CAPI / source, "-x", "none", *libraries, "-o", folder / "program")
    return folder / "program"


@pytest.mark.parametrize(
    ("compiler", "libraries", "runner"),
    [(C, SHARED, []), (C, STATIC, []), (CPP, SHARED, []), (C, SHARED, VALGRIND)],
    ids=["shared", "static", "C++", "valgrind"],
)
def test_the_c_example_gives_pythons_numbers(compiler, libraries, runner, tmp_path):
    lines = run(*runner, compiled("examples/log_gamma.c", compiler, libraries, tmp_path)).splitlines()
    found = {
        name: np.array(rest, float).reshape(2, 2).T
        for name, *rest in (line.replace("+-", "").split() for line in lines)
    }

    uniform = np.array([12345 * pow(48271, k, 2**31 - 1) % (2**31 - 1) for k in range(1, 801)]) / (2**31 - 1)
    gamma = -np.log(uniform.reshape(200, 2, 2).prod(-1))
    x, s, accumulator = np.log(gamma), 2 - gamma, zv.Accumulator()
    accumulator.push(x, s)
    expected = {
        "zvcv": zv.zvcv(x, s),
        "secf": zv.secf(x, s, order=2, kernel=zv.Gaussian(2.0), ridge=1e-6),
        "accumulator": accumulator.estimate(),
    }
    for name, result in expected.items():
        assert_allclose(found[name], [result.mean, result.mcse], rtol=1e-6)
    # Its list of candidates is shorter than that of `estimate`.
    assert (abs(found["average"][0] - zv.estimate(x, s).mean) < 2 * found["average"][1]).all()
    assert (found["average"][1] < found["zvcv"][1]).all()


@pytest.mark.parametrize("runner", [[], VALGRIND], ids=["plain", "valgrind"])
def test_misuse_from_c_returns_errors(runner, tmp_path):
    assert run(*runner, compiled("tests/misuse.c", C, SHARED, tmp_path)) == ""


def test_the_nuts_example():
    truth, mean, mcse, _, plain_mcse = np.loadtxt(run(BUILT / "examples/nuts").splitlines()[2:]).T
    assert (abs(mean - truth) < 3 * mcse + 1e-6).all()
    assert (mcse < plain_mcse / 5).all()
