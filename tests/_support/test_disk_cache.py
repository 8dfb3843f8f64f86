import os
import stat
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from ising_kuramoto_jax import Model, compilation, theory
from ising_kuramoto_jax._support import disk_cache, programs, xla
from tests.support import python, simulate


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    # On a busy machine a program is slow enough to enter JAX's cache, and then stays out of ours.
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield tmp_path / "cache"
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


@pytest.fixture
def restarted(folder, compilations):
    """Calls a function as a new process would. Returns its result, and whether it compiled."""

    def call(function=lambda: theory.correlation(1.0, 1, 1)):
        programs.drop_all()
        compilations.clear()
        return np.asarray(function()).tolist(), bool(compilations)

    return call


def test_a_program_is_compiled_once_and_is_private(folder, restarted):
    value, compiled = restarted()
    assert compiled and value == pytest.approx(np.exp(-np.exp(-1)))
    assert restarted() == (value, False)
    (file,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file)] == [0o700, 0o600]


def test_a_result_has_the_same_type_from_the_cache(restarted):
    def run():
        return jax.typeof(theory.correlation(1.0, 1, 1)) == jax.typeof(np.float64(1))

    assert [restarted(run), restarted(run)] == [(True, True), (True, False)]


def test_a_run_has_the_same_bits_from_the_cache(restarted):
    def run():
        return simulate(Model(), 8, 1, 0.1, scheme="second_order").theta

    assert restarted(run) == (restarted(run)[0], True)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(path.read_bytes().replace(b"exp", b"log")),
        lambda path: path.chmod(0o666),
    ],
    ids=["empty", "cut", "changed", "writable by others"],
)
def test_a_file_that_cannot_be_trusted_is_replaced(spoil, folder, restarted):
    value, _ = restarted()
    spoil(*folder.iterdir())
    assert [restarted(), restarted()] == [(value, True), (value, False)]


def test_a_file_under_another_name_or_of_another_user_is_not_read(folder, monkeypatch):
    first, second = map(disk_cache.path_for, "ab")
    disk_cache.store(first, 1)
    first.rename(second)
    assert disk_cache.load(second) is None
    second.rename(first)
    assert disk_cache.load(first) == 1
    monkeypatch.setattr(os, "getuid", lambda uid=os.getuid(): uid + 1)  # noqa: B008
    assert disk_cache.load(first) is None


@pytest.mark.parametrize("fault", ["off", "no folder", "full", "edited package"])
def test_a_cache_that_cannot_be_used_costs_only_time(fault, folder, restarted, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    if fault == "off":
        monkeypatch.setenv("ISING_KURAMOTO_CACHE", "off")
    elif fault == "no folder":
        folder.touch()
    elif fault == "full":
        monkeypatch.setattr(disk_cache.os, "replace", full)
    else:
        monkeypatch.setattr(disk_cache, "_source_stamps", lambda: [(1, 1)])
    assert restarted() == restarted() == (pytest.approx(np.exp(-np.exp(-1))), True)
    assert not list(folder.glob("*"))


def test_the_key_holds_what_a_program_depends_on(folder, monkeypatch):
    paths = {disk_cache.path_for("key"), disk_cache.path_for("other")}
    with jax.enable_x64(False):
        paths.add(disk_cache.path_for("key"))
    for change in (
        lambda: monkeypatch.setenv(xla.FLAGS, "--another"),
        lambda: monkeypatch.setattr(jax, "__version__", "9"),
        lambda: monkeypatch.setattr(np, "__version__", "9"),
        lambda: monkeypatch.setattr(disk_cache, "_processor", lambda: "another"),
    ):
        change()
        paths.add(disk_cache.path_for("key"))
    assert len(paths - {None}) == 7
    assert disk_cache.path_for((lambda: 0,)) is disk_cache.path_for(object()) is None


def test_an_edit_to_users_code_is_seen_in_a_later_process(restarted):
    def response(rate):
        return restarted(lambda: theory.response(Model(), G=lambda t: jnp.exp(-rate * t)))

    found = [response(rate) for rate in (2.0, 4.0, 2.0)]
    assert found == [(pytest.approx(x), new) for x, new in [(0.5, 1), (0.3, 1), (0.5, 0)]]


def test_the_oldest_files_go_first(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "LARGEST_CACHE", 2**20)
    paths = [disk_cache.path_for(index) for index in range(4)]
    for age, path in enumerate(paths[:3]):
        disk_cache.store(path, bytes(300_000))
        os.utime(path, (1000 + age,) * 2)
    disk_cache.load(paths[0])
    disk_cache.store(paths[3], bytes(300_000))
    assert [path.exists() for path in paths] == [True, False, True, True]


def test_slow_results_are_kept_too(folder):
    calls = []

    def slow(model):
        calls.append(model)
        return None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(disk_cache, "_described", lambda key: repr(key[1:]))
        found = [compilation.remembered_on_disk(slow)(Model(K=K)) for K in (1, 2, 1)]
    assert found == [None] * 3 and len(calls) == 2


@pytest.mark.slow
def test_sixteen_jobs_share_a_cache_and_a_new_process_can_call_lapack(tmp_path):
    code = """
import ising_kuramoto_jax as ik
print(ik.theory.leading_root(ik.Model(noise=[ik.noise.Bimodal(1)])))
"""
    with ThreadPoolExecutor(16) as pool:
        found = set(pool.map(lambda _: python(code, XDG_CACHE_HOME=str(tmp_path)), range(16)))
    assert found == {python(code, XDG_CACHE_HOME=str(tmp_path))}
    assert len(list(tmp_path.glob("*/*"))) == 1


@pytest.mark.slow
def test_a_program_from_the_cache_of_jax_serves_later_processes_too(tmp_path):
    code = "import ising_kuramoto_jax as ik; print(ik.theory.optimal_rate(ik.Model()))"
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first = python(code, **settings)
    (ours,) = tmp_path.glob("ising_kuramoto_jax/*")
    ours.unlink()
    assert python(code, **settings) == python(code, **settings) == first
