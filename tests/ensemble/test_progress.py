import io
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from ising_kuramoto_jax.ensemble import progress
from ising_kuramoto_jax.ensemble.progress import Part, progress_meter
from tests.support import wait_until


@pytest.fixture
def clock(monkeypatch):
    time = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "monotonic", lambda: time.now)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 1000)
    return time


def test_a_log_has_each_line_as_it_happens(clock, tmp_path, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    path = tmp_path / "log"
    with path.open("w") as log, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", log)
        with progress_meter("[a]", 1000, True, done=600) as meter:
            assert path.read_text() == "[a]: 60%, 0:00:00 elapsed\n"
            clock.now = 30
            meter.add(50)
            assert path.read_text().endswith("\n[a]: 65%, 0:00:30 elapsed\n")
            clock.now = 40
            meter.add(50)
            assert path.read_text().endswith("\n[a]: 70%, 0:00:40 elapsed, 0:01:00 left\n")
            clock.now = 240
            meter.add(300)
        assert path.read_text().splitlines()[3:] == ["[a]: 100%, 0:04:00 elapsed"]


def test_one_bar_follows_what_its_parts_expect_and_times_what_follows_the_warm_up(clock, capsys):
    with progress_meter("all", 1000, True, warm_up=50) as meter:
        part = Part(meter, 100, cost=2)
        part.skip(50)
        for clock.now, work in ((100, 25), (200, 25)):
            part.add(work)
        part.expect(600)
        clock.now = 300
        part.add(100)
        part.finish()
        clock.now = 400
        meter.add(100)
    assert capsys.readouterr().err.splitlines()[1:5] == [
        "all: 15%, 0:01:40 elapsed",
        "all: 20%, 0:03:20 elapsed",
        "all: 20%, 0:05:00 elapsed, 0:13:20 left",
        "all: 41%, 0:06:40 elapsed, 0:07:47 left",
    ]


def test_a_log_of_a_week_is_short_and_never_long_silent(clock, capsys):
    minutes = 7 * 24 * 60
    with progress_meter("sweep", minutes, True) as meter:
        for _ in range(minutes):
            clock.now += 60
            meter.add(1)
    assert 7 * 24 <= len(capsys.readouterr().err.splitlines()) <= 7 * 24 + 30


def test_a_long_batch_is_not_silent(clock, monkeypatch):
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.001)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with progress_meter("sweep", 10, True):
        clock.now = 60
        wait_until(lambda: "0%, 0:01:00 elapsed" in log.getvalue())


def test_a_stopped_run_does_not_claim_to_be_done(capsys):
    with pytest.raises(KeyboardInterrupt), progress_meter("sweep", 1000, True) as meter:
        meter.add(999)
        raise KeyboardInterrupt
    assert capsys.readouterr().err.splitlines()[-1].startswith("sweep: 99%")


@pytest.mark.slow
def test_threads_add_up(capsys):
    with progress_meter("sweep", 400, True) as meter, ThreadPoolExecutor(4) as pool:
        list(pool.map(meter.add, [0.1] * 4000))
    assert capsys.readouterr().err.splitlines()[-1].startswith("sweep: 100%")


@pytest.mark.parametrize("arguments", [(10, False), (0, True), (10, True, 10)])
def test_nothing_shows_if_unwanted_or_if_nothing_is_left(arguments, capsys):
    with progress_meter("sweep", *arguments) as meter:
        meter.add(0)
    assert capsys.readouterr() == ("", "")


def test_a_terminal_has_a_bar_that_is_drawn_over(clock, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with progress_meter("[/a]", 10, True, done=4) as meter:
        for _ in range(2):
            clock.now += 1
            meter.add(3)
    text = screen.getvalue()
    assert list(dict.fromkeys(re.findall(r"(\d+)%", text))) == ["40", "70", "100"]
    assert "[/a]" in text
    assert text.count("\n") == 1


@pytest.mark.slow
def test_a_notebook_has_a_live_bar_and_no_warning(tmp_path):
    nbclient = pytest.importorskip("nbclient", reason='needs the extra "notebooks"')
    nbformat = pytest.importorskip("nbformat")
    code = """
import sys
sys.modules["ipywidgets"] = None
import ising_kuramoto_jax as ik
from ising_kuramoto_jax.ensemble import progress
progress._LIVE_SECONDS = 0
ds = ik.sweep(ik.Model(), {"N": [16, 32]}, seeds=2, burn_in=0, duration=5)
"""
    updates = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *arguments):
            if message["msg_type"].endswith("display_data"):
                updates.append(message["content"]["data"]["text/plain"])
            return super().process_message(message, *arguments)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    Client(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    (output,) = notebook.cells[0].outputs
    assert '<progress value="1.0000">' in output.data["text/html"]
    shares = [int(re.search(r"(\d+)%", update)[1]) for update in updates]
    assert shares == sorted(shares)
    assert shares[0] == 0 < shares[-2] < shares[-1] == 100
