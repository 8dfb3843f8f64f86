import io
import sys
import threading

import pytest

from ising_kuramoto_jax import Model, simulate, sweep
from ising_kuramoto_jax._support import waiting
from ising_kuramoto_jax._support.waiting import waiting_for
from ising_kuramoto_jax.engine.run import BatchRun
from ising_kuramoto_jax.ensemble.progress import progress_meter
from tests.support import wait_until


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.delenv("ISING_KURAMOTO_WAITS")
    monkeypatch.setattr(waiting, "_waits", waiting._Waits())
    monkeypatch.setattr(waiting, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(waiting, "_POLL_SECONDS", 0.001)


def test_a_log_gets_each_reason_once(impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with waiting_for("drawing"):
        wait_until(lambda: "drawing" in log.getvalue())
        with waiting_for("compiling"):
            wait_until(lambda: "compiling" in log.getvalue())
        wait_until(lambda: "drawing" in waiting._waits._line)
    assert log.getvalue() == "ising_kuramoto_jax: drawing ...\nising_kuramoto_jax: compiling ...\n"


def test_a_terminal_is_left_clean(impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with waiting_for("compiling"):
        wait_until(screen.getvalue)
    assert "\n" not in screen.getvalue() and screen.getvalue().endswith("\r\x1b[K\r")


def test_a_short_wait_shows_nothing(impatient, monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_PATIENCE_SECONDS", 1000)
    with waiting_for("compiling"):
        threading.Event().wait(0.02)
    assert capsys.readouterr().err == ""


def test_a_bar_names_the_wait(impatient, capsys):
    with progress_meter("sweep", 10, True) as meter, waiting_for("compiling"):
        meter.report()
    lines = capsys.readouterr().err.splitlines()
    assert lines[1].endswith("elapsed, compiling") and all(x.startswith("sweep") for x in lines)


def test_a_run_says_so_unless_it_is_told_not_to(impatient, monkeypatch, capsys):
    advance, options = BatchRun.advance, {"N": 8, "duration": 1, "dt": 0.1}
    monkeypatch.setattr(
        BatchRun, "advance", lambda run: threading.Event().wait(0.1) or advance(run)
    )
    simulate(Model(), scheme="second_order", progress=False, **options)
    sweep(Model(), seeds=1, burn_in=0, scheme="second_order", progress=False, **options)
    assert capsys.readouterr().err == ""
    simulate(Model(), scheme="second_order", **options)
    assert "simulating" in capsys.readouterr().err
