"""Paths, numbers, JAX's modes and processes, as users bring them."""

import contextlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model
from tests.support import ROOT, SCHEMES, python, snapshot

BRIEF = {"seeds": 2, "burn_in": 0, "duration": 1, "progress": False}


def brief(model=None, over=None, **options):
    return ik.sweep(model or Model(), over, **({"N": 32} | BRIEF | options))


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("home", "elsewhere"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "elsewhere")
    return tmp_path / "home"


@pytest.mark.slow
def test_a_tilde_is_the_home_directory(home, cli):
    ds = brief(out="~/runs/a")
    for path in (home / "runs/a", "~/runs/a", b"~/runs/a", "~/runs/a/results.nc"):
        xr.testing.assert_identical(ik.load(path), ds)
    (home / "s.toml").write_text("[run]\nN = 32\nburn_in = 0\nduration = 1")
    assert cli("run", home / "s.toml", "--out=~/b", "--csv").code == 0
    assert (home / "b/results.csv").exists()
    assert cli("status", "~/b", "--json").json()["complete"]
    assert not any((home.parent / "elsewhere").iterdir())


@pytest.mark.slow
def test_a_run_under_a_directory_named_tilde_still_opens(home):
    ds = brief(out=home.parent / "elsewhere/~/a")
    with pytest.warns(RuntimeWarning, match="move it there"):
        xr.testing.assert_identical(ik.load("~/a"), ds)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sizes_that_are_whole_but_for_rounding(dtype):
    sizes = np.geomspace(32, 128, 3).astype(dtype)
    sizes[1] = np.nextafter(dtype(64), dtype(0))
    assert brief(N=sizes).N.values.tolist() == [32, 64, 128]
    assert brief(N=sizes[1], seeds=np.int8(2)).N == 64
    with pytest.raises(ik.InputError, match="whole number"):
        brief(N=dtype(64.01))


@pytest.mark.slow
@pytest.mark.parametrize(
    "narrow",
    [np.float32, jnp.float32, lambda x: xr.DataArray(np.float32(x))],
    ids=["numpy", "jax", "xarray"],
)
def test_float32_means_the_decimal_that_it_prints_as(narrow, tmp_path):
    ds = brief(Model(J=0.4), {"K": [0.7, 0.9]}, dt=0.01, out=tmp_path)
    before = snapshot(tmp_path / "pieces")
    for K in (narrow([0.7, 0.9]), [narrow(0.7), 0.9]):
        again = brief(Model(J=narrow(0.4)), {"K": K}, dt=narrow(0.01), out=tmp_path)
        xr.testing.assert_identical(again, ds)
    assert snapshot(tmp_path / "pieces") == before


@pytest.mark.slow
def test_float64_labels_stay_as_given():
    K = [0.1 + 0.2, float(np.float32(0.9))]
    assert brief(over={"K": np.array(K)}).K.values.tolist() == K


@pytest.mark.slow
def test_a_run_that_was_stored_with_widened_float32_values_is_extended(tmp_path):
    stored = shutil.copytree(ROOT / "tests/storage/stored/version1/float32", tmp_path / "run")
    before, pieces = ik.load(stored), snapshot(stored / "pieces")
    model, options = Model(J=jnp.float32(0.3)), {"dt": np.float32(0.01), "out": stored}
    for _ in range(2):
        ds = brief(model, {"K": np.float32([0.7, 0.9])}, **options)
        assert snapshot(stored / "pieces") == pieces
    np.testing.assert_array_equal(ds.r_m.sel(K=[0.7, 0.9]), before.r_m)


def test_keys_and_tracers_are_refused_with_the_remedy():
    for call, message in [
        (lambda: brief(seed=jax.random.key(0)), "give a whole number"),
        (lambda: brief(seed=jax.random.PRNGKey(0)), "give a whole number"),
        (lambda: jax.jit(lambda K: brief(Model(K=K)))(1.0), "outside"),
        (lambda: jax.jit(lambda K: brief(over={"K": K}))(np.ones(2)), "outside"),
        (lambda: jax.jit(brief)(), "outside"),
        (lambda: jax.vmap(lambda seed: brief(seed=seed))(np.arange(2)), "outside"),
        (lambda: jax.grad(lambda dt: ik.simulate(Model(), dt=dt))(0.1), "outside"),
        (lambda: ik.init(0, Model(), 8), r"give jax.random.key\(seed\)"),
    ]:
        with pytest.raises(ik.InputError, match=message):
            call()


@contextlib.contextmanager
def configured(name, value):
    """Not JAX's context managers, which hold for one thread only."""
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "setting",
    [
        ("jax_debug_nans", True),
        ("jax_debug_infs", True),
        ("jax_disable_jit", True),
        ("jax_numpy_dtype_promotion", "strict"),
        ("jax_transfer_guard", "disallow"),
        ("jax_check_tracer_leaks", True),
    ],
    ids=lambda setting: setting[0],
)
def test_debugging_and_strict_modes_change_nothing(setting, scheme):
    def both():
        options = {"scheme": scheme, "start": "ordered"}
        return brief(over={"K_relative": [1.1]}, **options), ik.simulate(Model(), 32, 1, **options)

    with configured(*setting):
        found = both()
    for ds, expected in zip(found, both(), strict=True):
        xr.testing.assert_identical(ds, expected)


@pytest.mark.slow
def test_a_forked_pool_works_or_is_told_to_spawn():
    code = """
import multiprocessing
import ising_kuramoto_jax as ik

CALLS = [
    lambda: ik.simulate(ik.Model(), 32, 1).r_m.size,
    lambda: ik.theory.optimal_rate(ik.Model()),
    lambda: ik.theory.evolve(ik.Model(), [1]),
    lambda: ik.theory.branches(ik.Model(), (1, 2)),
    lambda: ik.observe(ik.State([0.0], [0.0], [1])),
]

def run(index):
    try:
        return CALLS[index]()
    except ik.InputError as error:
        return error

for count in (1, len(CALLS)):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(run, range(count)).get(120), sep="\\n")
    ik.theory.critical_coupling(ik.Model())
"""
    before, *after = python(code).splitlines()
    assert before == "201"
    assert ["spawn" in line for line in after] == [True] * 5
