"""Finding and running CmdStan, with a folder that only looks like one."""

import platform
import shutil

import pytest
import zerovar as zv
from stan_writer import write_run
from zerovar._sources.files.stan_install import CmdStan


@pytest.fixture
def install(tmp_path, monkeypatch):
    (tmp_path / "makefile").write_text("CMDSTAN_VERSION := 2.33.0\n")
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    for name in "MAKE", "STAN_TBB":
        monkeypatch.delenv(name, raising=False)
    return tmp_path.resolve()


@pytest.mark.parametrize("version", ["2.32.2", "2.9.0"])
def test_an_old_cmdstan_is_refused_by_its_version(install, version):
    (install / "makefile").write_text(f"CMDSTAN_VERSION := {version}\n")
    (run := write_run(install, recorded="")).diagnostic.unlink()
    with pytest.raises(zv.InputError, match=rf"needs CmdStan 2\.33 or later.* is {version[:-2]}\."):
        zv.read_stan(run.output, model=install / "model.stan")


@pytest.mark.parametrize(("present", "chosen"), [(["make"], "make"), (["make", "mingw32-make"], "mingw32-make")])
def test_windows_finds_make_and_tbb(install, monkeypatch, present, chosen):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    monkeypatch.setattr(shutil, "which", lambda name: name if name in present else None)
    cmdstan = CmdStan()
    assert (cmdstan.make(), cmdstan.suffix) == (chosen, ".exe")
    assert cmdstan.environment()["PATH"].endswith(f";{install / 'stan/lib/stan_math/lib/tbb'}")
    monkeypatch.setenv("MAKE", "gmake")
    monkeypatch.setenv("STAN_TBB", "D:/tbb")
    assert (cmdstan.make(), cmdstan.environment()["PATH"][-7:]) == ("gmake", ";D:/tbb")
