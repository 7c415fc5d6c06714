"""Threads, forks, interruption, progress and memory."""

import io
import multiprocessing
import os
import signal
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_array_equal
from targets import log_gamma
from zerovar._runtime import memory, progress

X, S = log_gamma(0, 300, 2)
LARGE = log_gamma(0, 40_000, 3)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses fork or /proc")


def short_call(_=None):
    return zv.estimate(X, S).mean


def long_call(**options):
    """Long enough for the calling thread to report progress several times, on any machine."""
    return zv.cf(*LARGE, kernel=zv.Gaussian(1), rank=700, mcse=False, **{"threads": 1, **options})


@linux_only
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_can_call_after_its_parent():
    expected = short_call()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(short_call).get(timeout=120), expected)


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(short_call, range(8), timeout=120)), [short_call()] * 8)


@linux_only
@pytest.mark.parametrize(("threads", "variable", "expected"), [(1, "4", 1), (None, "3", 3)])
def test_the_thread_count_is_respected(monkeypatch, threads, variable, expected):
    before, seen = set(Path("/proc/self/task").iterdir()), set()
    monkeypatch.setenv("RAYON_NUM_THREADS", variable)
    monkeypatch.setattr(progress.Progress, "show", lambda *_: seen.update(Path("/proc/self/task").iterdir()))
    long_call(threads=threads)
    assert len(seen - before) == expected


def test_other_python_threads_run_meanwhile(monkeypatch):
    has_started, shares, shares_when_woken = threading.Event(), [], []
    monkeypatch.setattr(progress.Progress, "show", lambda _, share: (shares.append(share), has_started.set()))
    other = threading.Thread(target=lambda: (has_started.wait(120), shares_when_woken.append(len(shares))))
    other.start()
    long_call()
    other.join()
    assert shares_when_woken[0] < len(shares)
    assert (np.diff(shares) > -1e-9).all()
    assert 0 < shares[-1] <= 1


@pytest.fixture
def interruptible():
    """A background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@linux_only
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("solver", ["exact", "iterative", "low_rank"])
def test_ctrl_c_stops_a_call_and_leaves_the_library_usable(monkeypatch, solver):
    expected = short_call()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress.Progress, "show", lambda *_: os.kill(os.getpid(), signal.SIGINT))
        zv.cf(LARGE[0][:8000], LARGE[1][:8000], kernel=zv.Gaussian(1), solver=solver, threads=1)
    assert_array_equal(short_call(), expected)


@pytest.mark.parametrize(
    ("is_terminal", "progress", "delay", "is_shown"),
    [
        (True, None, 0, True),
        (False, None, 0, False),
        (True, False, 0, False),
        (False, True, 0, True),
        (True, None, 999, False),
    ],
)
def test_when_the_progress_bar_shows(monkeypatch, is_terminal, progress, delay, is_shown):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("zerovar._runtime.progress.DELAY", delay)
    long_call(progress=progress)
    assert ("%" in stream.getvalue()) if is_shown else stream.getvalue() == ""


@pytest.mark.parametrize("method", [zv.zvcv, lambda x, s: zv.estimate(x, s, effort="low")])
def test_memory_maps_are_read_in_place(tmp_path, method):
    arrays = [array.astype(np.float32) for array in log_gamma(1, 2, 60_000, 2)]
    for name, array in zip("xs", arrays, strict=True):
        np.save(tmp_path / name, array)
    mapped = [np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "xs"]
    tracemalloc.start()
    result = method(*mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < arrays[0].nbytes / 4
    assert_array_equal(result.mean, method(*arrays).mean)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8_192_000_000),
        ({"proc/self/cgroup": "0::/", "sys/fs/cgroup/memory.max": "max"}, 8_192_000_000),
        ({"proc/self/cgroup": "0::/", "sys/fs/cgroup/memory.max": "3024000"}, 2_000_000),
        ({"proc/self/cgroup": "0::/jobs/one", "sys/fs/cgroup/jobs/memory.max": "3024000"}, 2_000_000),
        ({"proc/self/cgroup": "3:cpu:/\n2:memory:/a", "sys/fs/cgroup/memory/memory.limit_in_bytes": "3024000"}, 2e6),
        ({"proc/self/limits": "Max address space  unlimited  unlimited  bytes"}, 8_192_000_000),
        (
            {"proc/self/limits": "Max address space  5048000  unlimited  bytes", "proc/self/status": "VmSize: 2000 kB"},
            3e6,
        ),
        ({"proc/self/limits": "Max data size  5048000  9000000  bytes", "proc/self/status": "VmData: 2000 kB"}, 3e6),
    ],
)
def test_the_default_budget_respects_container_limits(tmp_path, files, expected):
    for name, text in {
        "proc/meminfo": "MemAvailable: 8000000 kB",
        "proc/self/status": "RssAnon: 1000 kB",
        **files,
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.room_in_bytes(tmp_path) == expected


def test_budgets_in_words():
    assert [memory.budget_in_bytes(text) for text in ("1.5 GB", "2MiB", "10 b")] == [1.5e9, 2**21, 10]
