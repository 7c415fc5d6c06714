"""The C library and the nuts-rs example, as `make native` builds them."""

import os
import re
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
NAMED = ["zvcv", "secf", "accumulator"]
#: The lines that each release's C program prints.
RELEASED_OUTPUT = {"0.1.0": ["average", *NAMED], "0.2.0": ["average", "sd", "q95", *NAMED]}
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


def compiled(source, compiler, libraries, folder, include=CAPI / "include"):
    strict = ["-Wall", "-Wextra", "-Werror", "-pedantic", f"-I{include}"]
    run(*compiler, *strict, CAPI / source, "-x", "none", *libraries, "-o", folder / "program")
    return folder / "program"


def require_pythons_numbers(output, names):
    found = {
        name: np.array(rest, float).reshape(2, 2).T
        for name, *rest in (line.replace("+-", "").split() for line in output.splitlines())
    }
    uniform = np.array([12345 * pow(48271, k, 2**31 - 1) % (2**31 - 1) for k in range(1, 801)]) / (2**31 - 1)
    gamma = -np.log(uniform.reshape(200, 2, 2).prod(-1))
    x, s, accumulator = np.log(gamma), 2 - gamma, zv.Accumulator()
    accumulator.push(x, s)
    expected = {
        "average": zv.estimate(x, s),
        "sd": zv.sd(x, s),
        "q95": zv.quantile(x, s, probs=0.95),
        "zvcv": zv.zvcv(x, s),
        "secf": zv.secf(x, s, order=2, kernel=zv.Gaussian(2.0), ridge=1e-6),
        "accumulator": accumulator.estimate(),
    }
    assert sorted(found) == sorted(names)
    for name in names:
        assert_allclose(found[name][0], expected[name].mean.ravel(), rtol=1e-6)
        # Valgrind and the C library's logarithm round differently, which the default's flexible fits show.
        assert_allclose(found[name][1], expected[name].mcse.ravel(), rtol=1e-6 if name in NAMED else 1e-2)


@pytest.mark.parametrize(
    ("compiler", "libraries", "runner"),
    [(C, SHARED, []), (C, STATIC, []), (CPP, SHARED, []), (C, SHARED, VALGRIND)],
    ids=["shared", "static", "C++", "valgrind"],
)
def test_the_c_example_gives_pythons_numbers(compiler, libraries, runner, tmp_path):
    output = run(*runner, compiled("examples/log_gamma.c", compiler, libraries, tmp_path))
    require_pythons_numbers(output, ["average", "sd", "q95", *NAMED])


@pytest.mark.parametrize("release", RELEASED_OUTPUT)
def test_a_c_program_built_with_the_released_header(release, tmp_path):
    released = ROOT / "tests/stored" / release
    output = run(compiled(released / "log_gamma.c", C, SHARED, tmp_path, include=released))
    require_pythons_numbers(output, RELEASED_OUTPUT[release])


@pytest.mark.parametrize("release", RELEASED_OUTPUT)
def test_the_library_has_every_released_function(release):
    header = (ROOT / "tests/stored" / release / "zerovar.h").read_text(encoding="utf-8")
    released = set(re.findall(r"(zerovar_\w+)\(", header))
    assert len(released) > 20
    assert released <= set(run("readelf", "--dyn-syms", "--wide", BUILT / "libzerovar_c.so").split())


@pytest.mark.parametrize("runner", [[], VALGRIND], ids=["plain", "valgrind"])
def test_misuse_from_c_returns_errors(runner, tmp_path):
    assert run(*runner, compiled("tests/misuse.c", C, SHARED, tmp_path)) == ""


def test_the_nuts_example():
    truth, mean, mcse, _, plain_mcse = np.loadtxt(run(BUILT / "examples/nuts").splitlines()[2:]).T
    assert (abs(mean - truth) < 3 * mcse + 1e-6).all()
    assert (mcse < plain_mcse / 5).all()
