"""The search over growing sizes: its logic on exact distributions, and then whole searches."""

import shutil

import networkx as nx
import numpy as np
import pytest
import scipy
import xarray as xr

import ising_kuramoto_jax as ik
from ising_kuramoto_jax import Model, graphs, plots
from ising_kuramoto_jax.engine.run import BatchRun
from ising_kuramoto_jax.search.sizes.ladder import _has_mean_field_scaling, sizes_for
from tests.search.made_up_sizes import curie_weiss, search
from tests.support import FALSE_ALARM, ROOT, SIGMAS, snapshot

slow = pytest.mark.slow
# Nothing is assumed of its exponents.
ANY_EXPONENTS = graphs.Lattice(3)
TRICRITICAL = 1 / 12


def any_graph(N, seed):
    return graphs.RandomRegular(4)(N, seed)


def mean_field(coupling):
    """Spins whose coupling, over the critical one, is a function of (N, value, dt)."""
    return lambda N, value, dt, start: curie_weiss(N, coupling(N, value, dt))


PLAIN = mean_field(lambda N, J, dt: J)


def assert_near(estimate, exact, tolerance):
    value, low, high = estimate
    assert high - low <= 2 * tolerance * abs(value)
    assert SIGMAS / 1.96 * (low - value) <= exact - value <= SIGMAS / 1.96 * (high - value)


@slow
@pytest.mark.parametrize(
    ("graph", "quartic", "count"), [(None, 0, 60), (ANY_EXPONENTS, 0, 30), (None, TRICRITICAL, 20)]
)
def test_the_intervals_hold_the_threshold_of_curie_and_weiss(graph, quartic, count):
    def density(N, J, dt, start):
        return curie_weiss(N, J, quartic)

    found = [search(density, seed, 0.02, graph=graph) for seed in range(count)]
    assert {verdict.status for verdict, *_ in found} == {"ok"}
    misses = sum(not estimate.low < 1 < estimate.high for _, estimate, _ in found)
    assert misses <= scipy.stats.binom.isf(FALSE_ALARM, count, 0.05)


@pytest.mark.parametrize(
    ("along", "start", "coupling", "exact"),
    [
        ("J", 0.4, lambda J: J / 15, 15),
        ("J", 0.4, lambda J: J / 0.02, 0.02),
        ("J", -1, lambda J: -J / 3, -3),
        ("D", 1, lambda D: 2.5 / D, 2.5),
        ("tau", 0, lambda tau: tau / 0.3, 0.3),
        ("lam", 0, lambda lam: np.exp(-lam - 1.5), -1.5),
        # Of two thresholds, the nearer.
        ("D", 2, lambda D: 3 * np.exp(-np.log(3) * (np.log(D) / np.log(4)) ** 2), 4),
    ],
)
def test_it_finds_the_range_on_either_side_and_of_either_sign(along, start, coupling, exact):
    density = mean_field(lambda N, value, dt: coupling(value))
    verdict, estimate, _ = search(density, along=along, **{along: start})
    assert verdict.status == "ok"
    assert_near(estimate, exact, 0.01)


def test_a_large_error_of_dt_is_measured_and_the_step_shrinks():
    _, estimate, runner = search(mean_field(lambda N, J, dt: J / (1 + 3 * dt**2)))
    assert_near(estimate, 1, 0.01)
    assert min(runner.steps) < 0.1


@pytest.mark.parametrize("graph", [None, ANY_EXPONENTS])
def test_a_large_shift_with_N_is_extrapolated(graph):
    _, estimate, _ = search(mean_field(lambda N, J, dt: J / (1 + 15 / N)), graph=graph)
    assert_near(estimate, 1, 0.01)


@pytest.mark.parametrize(("share", "is_enough"), [(0, True), (0.25, False)])
def test_sizes_that_are_too_ordered_for_mean_field_give_way_to_larger_ones(share, is_enough):
    def density(N, J, dt, start):
        """Up to N = 1024, a share of the order does not vary near the threshold."""
        m, p = curie_weiss(N, J)
        return m + (N <= 1024 and J > 1 - N**-0.5) * share * (p @ m - m), p

    _, estimate, runner = search(density)
    assert_near(estimate, 1, 0.01)
    assert (max(runner.sizes) == 1024) == is_enough


def test_with_quenched_disorder_three_small_sizes_that_agree_are_not_believed():
    verdict, estimate, runner = search(PLAIN, budget=1e15, quenched=True)
    assert verdict.status == "ok"
    assert_near(estimate, 1, 0.01)
    assert max(runner.sizes) > 1024


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"graph": graphs.ScaleFree(4)}, "drifting threshold"),
        ({"graph": graphs.ScaleFree(4, 3)}, "drifting threshold"),
        ({"graph": graphs.ScaleFree(4, 5)}, "ok"),
        ({"graph": graphs.ScaleFree(4), "D": ik.PerUnit(lambda N, seed: np.ones(N))}, "ok"),
    ],
)
def test_a_family_with_ever_larger_hubs_drifts_even_if_its_small_sizes_cross(options, status):
    verdict, *_ = search(PLAIN, tolerance=0.1, **options)
    assert verdict.status == status


def test_order_that_is_weak_at_small_sizes_is_sought_at_larger_ones():
    density = mean_field(lambda N, D, dt: 0.9 + 0.25 / (1 + D))
    verdict, estimate, _ = search(density, along="D", tolerance=0.1)
    assert verdict.status == "ok"
    assert_near(estimate, 1.5, 0.1)


def in_a_plane(N, J, dt, start):
    """Only the smallest size is more ordered than the others, as under coloured noise."""
    return curie_weiss(256 if N == 64 else 64, J)


def on_a_chain(N, J, dt, start):
    return curie_weiss(64, J * (64 / N) ** 0.25)


def standing_wave(steady_from):
    """The order swings between 0 and its amplitude, until a steady part takes over."""

    def density(N, J, dt, start):
        m, p = curie_weiss(N, J / steady_from)
        return np.minimum(m / (p @ m) / 2, 5), p

    return density


def with_hubs(N, J, dt, start):
    """The onset moves down by a share of its width at each size. Deep order is long-ranged."""
    return curie_weiss(64 if J < 1.4 else N, J * np.log(N) / np.log(64))


def with_hysteresis(N, J, dt, start):
    return curie_weiss(N, J * (1.05 if start == "ordered" else 1))


@pytest.mark.parametrize(
    ("density", "status", "words"),
    [
        (mean_field(lambda N, J, dt: 0.3), "no onset", "does not order"),
        (mean_field(lambda N, J, dt: 2), "no onset", "orders at all"),
        (in_a_plane, "BKT transition", "only logarithmically"),
        (on_a_chain, "no onset", "as on a chain"),
        (standing_wave(steady_from=1), "unresolved", "does not fall with N"),
        (standing_wave(steady_from=1e4), "unresolved", "nowhere steadily ordered"),
        (with_hubs, "drifting threshold", "drifts to 0"),
        (with_hysteresis, "unresolved", "depends on the start"),
        (lambda N, J, *_: curie_weiss(N, J, quartic=0.2), "discontinuous onset", "bursts"),
    ],
)
@pytest.mark.parametrize("tolerance", [0.01, 0.5])
def test_what_is_no_continuous_threshold_is_named_at_any_tolerance(
    density, status, words, tolerance
):
    verdict, *_ = search(density, tolerance=tolerance, graph=any_graph)
    assert verdict.status == status
    assert words in verdict.advice


@pytest.mark.parametrize(("N", "tolerance"), [(20, 0.02), (5000, 0.003)])
def test_one_size_gives_the_peak_of_its_susceptibility(N, tolerance):
    def less_variance(J):
        m, p = curie_weiss(N, J)
        return (p @ m) ** 2 - p @ m**2

    exact = scipy.optimize.minimize_scalar(less_variance, bounds=(1, 1 + 3 / N**0.5)).x
    verdict, estimate, _ = search(PLAIN, tolerance=tolerance, graph=nx.cycle_graph(N))
    assert verdict.status == "susceptibility peak"
    assert_near(estimate, exact, tolerance)


def test_a_budget_that_ends_in_the_last_test_says_so():
    _, whole, runner = search(PLAIN)
    verdict, estimate, _ = search(PLAIN, budget=runner.spent - 1)
    assert "ran out before the last test" in verdict.advice
    assert estimate == whole


def test_a_spent_budget_leaves_the_best_estimate_so_far():
    verdict, estimate, _ = search(PLAIN, tolerance=1e-4, budget=1e10)
    assert verdict.status == "budget spent"
    assert "Order sets in over J = 1.0" in verdict.advice
    assert "discontinuous" not in verdict.advice
    assert_near(estimate, 1, 0.02)


def test_a_spent_budget_names_a_sign_of_a_weakly_discontinuous_onset():
    verdict, *_ = search(lambda N, J, *_: curie_weiss(N, J, quartic=0.1), budget=1e10)
    assert verdict.status == "budget spent"
    assert "may be discontinuous" in verdict.advice


@pytest.mark.parametrize(
    "graph",
    [
        *(graphs.Lattice(dim) for dim in range(2, 8)),
        graphs.Triangular(),
        graphs.RandomRegular(33),
        graphs.ScaleFree(9, 2.5),
    ],
)
def test_every_size_suits_its_family(graph):
    sizes = sizes_for(Model(graph=graph))
    assert len(sizes) > 4
    for N in sizes:
        graph.require_size(N)


class Own(ik.Law):
    alpha: float = 0.0


@pytest.mark.parametrize(
    ("options", "is_assumed"),
    [
        ({"law": ik.laws.PhaseLag(0.5)}, True),
        ({"law": ik.Law()}, True),
        ({"graph": graphs.ErdosRenyi(4)}, True),
        ({"graph": graphs.Lattice(3)}, False),
        ({"graph": lambda N, seed: nx.cycle_graph(N)}, False),
        ({"law": Own()}, False),
        ({"graph": graphs.RandomRegular(4), "noise": ik.noise.Lorentzian(1)}, False),
        ({"lam": ik.PerUnit(lambda N, seed: np.ones(N))}, False),
    ],
)
def test_mean_field_exponents_are_assumed_only_where_they_are_certain(options, is_assumed):
    assert _has_mean_field_scaling(Model(**options)) == is_assumed


def threshold(model, along="K", tolerance=0.03, **options):
    return ik.threshold(model, along, tolerance, progress=False, **options)


def test_a_chain_has_none_and_its_result_names_the_model():
    model = Model(graph=graphs.Lattice(1), law=ik.laws.PhaseLag(0.5))
    with pytest.warns(RuntimeWarning, match="no onset. A chain"):
        found = threshold(model)
    assert (found.graph, found.law, found.alpha) == (repr(model.graph), "PhaseLag(alpha)", 0.5)
    assert not {"K", "N"} & set(found.coords)


@pytest.mark.parametrize(
    ("model", "along", "message"),
    [
        (Model(K=ik.PerUnit(np.ones(9))), "K", "K is a PerUnit"),
        (Model(graph=graphs.Lattice(3), h_m=0.1), "K", "the field h_m"),
        (Model(graph=graphs.RandomRegular(4)), "degree", "can only be swept"),
        (Model(h=ik.PerUnit(lambda N, seed: np.resize([0.55, -0.45], N))), "J", "mean of 0.05"),
        (Model(graph=graphs.Lattice(3), gamma=np.ones(2)), "K", "several values"),
        (Model(graph=lambda N, seed: nx.path_graph(10)), "K", "N = 64.*has 10 nodes"),
    ],
)
def test_bad_input_is_refused_before_a_directory_is_made(model, along, message, tmp_path):
    with pytest.raises(ik.InputError, match=message):
        threshold(model, along, out=tmp_path / "search")
    assert not any(tmp_path.iterdir())


def test_a_search_that_an_earlier_release_began_opens_and_uses_its_sweep(tmp_path, monkeypatch):
    """Never regenerate these files."""
    out = shutil.copytree(ROOT / "tests/storage/stored/threshold2", tmp_path / "search")
    stored = ik.load(out)
    assert (stored.status, stored.degree, stored.alpha) == ("budget spent", 4, 0.5)
    monkeypatch.setattr(BatchRun, "__init__", None)
    model = Model(graph=graphs.RandomRegular(4), law=ik.laws.PhaseLag(0.5))
    with pytest.warns(RuntimeWarning, match="budget spent"):
        found = threshold(model, out=out, budget=7e6)
    assert found.unit_steps == stored.unit_steps > 0


@slow
def test_a_laws_search_meets_its_theory_resumes_and_is_drawn(tmp_path, monkeypatch):
    model = Model(law=ik.laws.PhaseLag(0.5))
    with pytest.warns(RuntimeWarning, match="budget spent"):
        threshold(model, out=tmp_path, budget=1e8)
    pieces = snapshot(tmp_path / "sweeps")
    found = threshold(model, out=tmp_path)
    assert pieces.items() < snapshot(tmp_path / "sweeps").items()
    assert found.status == "ok"
    assert_near([float(found[name]) for name in ("value", "low", "high")], 0.9656104, 0.03)

    (tmp_path / "results.nc").unlink()
    monkeypatch.setattr(BatchRun, "__init__", None)
    assert threshold(model, out=tmp_path).identical(found)
    assert ik.load(tmp_path).equals(found)
    with pytest.raises(ik.InputError, match=r"alpha is 0\.5 there and 0\.6 here"):
        threshold(model.replace(alpha=0.6), out=tmp_path)

    # The theory's curve is not the paper's, which is 0.928 here.
    joined = xr.concat([found, found.assign_coords(gamma=1.001)], "gamma")
    for line in plots.threshold(joined).axes[0].lines:
        assert np.min(line.get_ydata()) > 0.94


@slow
def test_phases_on_a_plane_have_a_bkt_transition_also_with_coloured_noise():
    with pytest.warns(RuntimeWarning, match="BKT transition"):
        found = threshold(Model(graph=graphs.Lattice(2)))
    assert np.isnan(found["value"])


@slow
def test_a_fixed_graphs_peak_is_that_of_its_gibbs_measure(tmp_path):
    bonds = nx.to_numpy_array(nx.petersen_graph())
    spins = 2 * (np.arange(1024)[:, None] >> np.arange(10) & 1) - 1
    m, alike = abs(spins.mean(1)), ((spins @ bonds) * spins).sum(1) / 2

    def less_variance(J):
        p = scipy.special.softmax(2 * J / 3 * alike)
        return (p @ m) ** 2 - p @ m**2

    exact = scipy.optimize.minimize_scalar(less_variance, bounds=(0.1, 2)).x
    with pytest.warns(RuntimeWarning, match="susceptibility peak.*10 units"):
        found = threshold(Model(K=0, graph=bonds), "J", 0.1, out=tmp_path)
    assert_near([float(found[name]) for name in ("value", "low", "high")], exact, 0.1)
    with pytest.raises(ik.InputError, match="different search: graph is 10 nodes"):
        threshold(Model(K=0, graph=nx.cycle_graph(10)), "J", 0.1, out=tmp_path)


@slow
def test_a_stored_search_refuses_other_code_and_other_values(tmp_path):
    def model(lam=0.1, power=1):
        class Edited(ik.Law):
            def velocity(self, unit, mean, model):
                return super().velocity(unit, mean, model) + (unit.z**power).imag

        return Model(law=Edited(), lam=ik.PerUnit(lambda N, seed: np.full(N, lam)))

    with pytest.warns(RuntimeWarning, match="budget spent"):
        threshold(model(power=2), out=tmp_path, budget=1e7)
    before = snapshot(tmp_path)
    for other, words in ((model(power=3), "the law Edited"), (model(0.2, 2), "lam per unit")):
        with pytest.raises(ik.InputError, match=f"{words}.* has changed"):
            threshold(other, out=tmp_path)
    assert snapshot(tmp_path) == before


@slow
def test_a_parameter_that_the_law_never_reads_is_named_once():
    with pytest.warns(RuntimeWarning) as caught:
        threshold(Model(law=Own()), "alpha", budget=2e7)
    first, last = (str(warning.message) for warning in caught)
    assert "never reads alpha" in first
    assert "budget spent" in last
