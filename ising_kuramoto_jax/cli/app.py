"""The commands, their options and the exit codes."""

import errno
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from .._support.paths import user_path
from .._version import __version__
from ..errors import InputError, RunError
from .runtime import prepare_jax, show_warning

app = typer.Typer(
    help="Simulator and theory for the dynamic Ising–Kuramoto model.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
_Seed = Annotated[int, typer.Option(help="Selects the random numbers.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    warnings.showwarning = show_warning


@app.command()
def reproduce(
    full: Annotated[
        bool,
        typer.Option(
            "--full", help="Aim at 0.5% on gamma*, not 2%, with the paper's sizes; far more work."
        ),
    ] = False,
    scheme: Annotated[
        str, typer.Option(help="Of the sweeps: second_order or paper.")
    ] = "second_order",
    seed: _Seed = 0,
    out: Annotated[Path, typer.Option(help="Directory for the report and the runs.")] = Path(
        "reproduction"
    ),
    as_json: Json = False,
) -> None:
    """Test the paper's claims, and redo its figures and numbers. Resumable."""
    prepare_jax()
    from .paper import reproduce_paper

    reproduce_paper(full, scheme, seed, user_path(out), as_json)


# The model's parameters. Those of noise sources are any further options.
_J = Annotated[float, typer.Option("--J", help="Spin–spin coupling.")]
_K = Annotated[float, typer.Option("--K", help="Composite coupling.")]
_Lam = Annotated[float, typer.Option("--lam", "--lambda", help="Plain phase coupling.")]
_Beta = Annotated[float, typer.Option(help="Inverse spin temperature.")]
_Gamma = Annotated[float, typer.Option(help="Spin relaxation rate.")]
_D = Annotated[float, typer.Option("--D", help="Noise intensity.")]
_Tau = Annotated[float, typer.Option(help="Noise correlation time; 0 is white noise.")]
_Mu = Annotated[float, typer.Option(help="Phase mobility.")]
_Law = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="A built-in law, such as Metropolis.")
]
_Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
]
_model_command = app.command(
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
    epilog="Fields, noise sources and laws go by the names of their parameters, as in --h 0.1 "
    "--white_D 0.2 --alpha 0.5.",
)


@_model_command
def theory(
    context: typer.Context,
    J: _J = 0.4,
    K: _K = 1.0,
    lam: _Lam = 0.0,
    beta: _Beta = 2.0,
    gamma: _Gamma = 1.0,
    D: _D = 1.0,
    tau: _Tau = 1.0,
    mu: _Mu = 1.0,
    law: _Law = None,
    as_json: Json = False,
) -> None:
    """Threshold, background, mode ratio and optimum."""
    prepare_jax()
    from .options import model_in
    from .paper import show_theory

    show_theory(model_in(context), as_json)


@_model_command
def threshold(
    context: typer.Context,
    along: Annotated[str, typer.Option(help="The parameter to search along.")] = "K",
    tolerance: Annotated[float, typer.Option(help="The interval's relative half-width.")] = 1e-3,
    J: _J = 0.4,
    K: _K = 1.0,
    lam: _Lam = 0.0,
    beta: _Beta = 2.0,
    gamma: _Gamma = 1.0,
    D: _D = 1.0,
    tau: _Tau = 1.0,
    mu: _Mu = 1.0,
    law: _Law = None,
    order: Annotated[str | None, typer.Option(help="r_m, r or abs_m.")] = None,
    budget: Annotated[float, typer.Option(help="The most unit-steps to spend.")] = 1e11,
    seed: _Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Directory that makes it resumable.")] = None,
    scheduler: _Scheduler = None,
    as_json: Json = False,
) -> None:
    """Where order sets in at infinite N, by simulation alone."""
    prepare_jax()
    from .options import model_in
    from .threshold import find_threshold

    options = {"along": along, "tolerance": tolerance, "order": order, "budget": budget}
    find_threshold(model_in(context), out, scheduler, as_json, seed=seed, **options)


@app.command()
def run(
    sweep_file: Annotated[Path, typer.Argument(metavar="SWEEP.toml", help="See examples/.")],
    out: Annotated[
        Path | None, typer.Option(help="Directory of the run; ends with results.nc.")
    ] = None,
    scheduler: _Scheduler = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Do share I of N, as in a job array.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the plan and its cost only.")
    ] = False,
    csv: Annotated[bool, typer.Option("--csv", help="Also write results.csv.")] = False,
    as_json: Json = False,
) -> None:
    """Run a sweep file. The same command resumes it."""
    prepare_jax()
    from .runs import parse_shard, plan_sweep, run_sweep

    if dry_run:
        plan_sweep(sweep_file, out, parse_shard(shard), as_json)
    elif out is None:
        raise InputError("a run needs a directory: add --out DIR.")
    else:
        run_sweep(sweep_file, user_path(out), scheduler, parse_shard(shard), csv, as_json)


@app.command()
def status(
    directory: Annotated[Path, typer.Argument(metavar="DIR")], as_json: Json = False
) -> None:
    """What is done and what is left of a run."""
    prepare_jax()
    from .runs import show_status

    show_status(directory, as_json)


@app.command()
def analyze(
    source: Annotated[
        Path,
        typer.Argument(metavar="DIR_OR_TABLE", help="A run, a results.nc, or a CSV or TSV table."),
    ],
    out: Annotated[
        Path | None, typer.Option(help="Directory for figures and analysis.json.")
    ] = None,
    as_json: Json = False,
    along: Annotated[
        str | None, typer.Option(help="The swept parameter of the transition; by default K.")
    ] = None,
    order: Annotated[str | None, typer.Option(help="r_m, r or abs_m; by default r_m.")] = None,
) -> None:
    """Crossings, optimum and diagnostics; figures with --out."""
    prepare_jax()
    from .analyze import analyze_source

    analyze_source(source, out, as_json, along, order)


@app.command()
def check(as_json: Json = False) -> None:
    """Test this machine's devices against exact results, and time them."""
    prepare_jax()
    from .check import check_devices

    if not check_devices(as_json):
        raise typer.Exit(1)


def main() -> None:
    # A console that cannot show a Greek letter should not end the run.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        app(prog_name="ising-kuramoto")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except RunError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Check the path and its permissions"
        print(
            f"error: {error}. {remedy}, then repeat the command: finished work is kept.",
            file=sys.stderr,
        )
        sys.exit(1 if full else 2)
