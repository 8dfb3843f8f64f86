"""Progress: a live bar in a terminal or a notebook, and plain lines in a log."""

import contextlib
import datetime
import functools
import html
import math
import sys
import threading
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

from .._support.interpreter import tell
from .._support.waiting import reason_under_bar, waiting_for

_TICK_SECONDS = _LIVE_SECONDS = 0.5
# A log's lines thin out as the run ages, so that days of it stay readable.
_LOG_SECONDS, _LOG_LONGEST_SECONDS, _LOG_SHARE_OF_AGE = 5, 3600, 0.25

# Takes the fraction that is done, and the same in words.
Show = Callable[[float, str], None]


def _clock_time(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(min(seconds, 1e13))))


class Meter:
    """Counts work from any thread, and shows it after each `pause(elapsed)` seconds."""

    def __init__(
        self,
        total: float,
        done: float,
        show: Show,
        pause: Callable[[float], float],
        warm_up: float = 0,
    ) -> None:
        self._warm_up = warm_up
        self._total, self._done_before, self._added = total, done, 0.0
        self._first: tuple[float, float] | None = None
        self._show, self._pause = show, pause
        self._started, self._due, self._lock = monotonic(), 0.0, threading.Lock()

    def _fraction(self) -> float:
        # A sum of floats may fall just short of its total.
        return min((self._done_before + self._added) / self._total + 1e-12, 1)

    def report(self) -> None:
        elapsed, fraction = monotonic() - self._started, self._fraction()
        words = f"{int(100 * fraction)}%, {_clock_time(elapsed)} elapsed"
        # Only the work of this run tells its speed, and the first of it waits for the compiler.
        since, first = self._first or (monotonic(), 0)
        if self._added > first and fraction < 1 and (timed := monotonic() - since) >= 1:
            left = (1 - fraction) * self._total * timed / (self._added - first)
            words += f", {_clock_time(left)} left"
        if fraction < 1 and (reason := reason_under_bar()):
            words += f", {reason}"
        self._due = elapsed + self._pause(elapsed)
        self._show(fraction, words)

    def expect(self, total: float) -> None:
        """For work whose total shows only as it goes."""
        self._total = max(total, 1)

    def expect_at_least(self, total: float) -> None:
        self.expect(max(total, self._total))

    def finish(self) -> None:
        self._total = self._done_before = max(self._done_before + self._added, 1)

    def skip(self, work: float) -> None:
        """Count work that an earlier run did."""
        self._done_before += work

    def add(self, work: float) -> None:
        with self._lock:
            self._added += work
            if self._added > self._warm_up and self._first is None:
                self._first = monotonic(), self._added
            if monotonic() - self._started >= self._due and self._fraction() < 1:
                self.report()


class Part(Meter):
    """Work that the total of a `whole` includes, at `cost` for each unit."""

    def __init__(self, whole: Meter, total: float, cost: float) -> None:
        super().__init__(total, 0, lambda *_: None, lambda _: math.inf)
        self._whole, self._cost = whole, cost

    def expect(self, total: float) -> None:
        self._whole.expect(self._whole._total + self._cost * (total - self._total))
        self._total = total

    def finish(self) -> None:
        self.expect(self._done_before + self._added)

    def skip(self, work: float) -> None:
        self._done_before += work
        self._whole.skip(self._cost * work)

    def add(self, work: float) -> None:
        with self._lock:
            self._added += work
        self._whole.add(self._cost * work)


class Relay(Meter):
    """In a call of an `Interpreter`, the meter that listens to that call."""

    def __init__(self) -> None:
        super().__init__(1, 0, lambda *_: None, lambda _: math.inf)
        for method in ("expect", "expect_at_least", "finish", "skip", "add"):
            setattr(self, method, functools.partial(tell, method))

    def __reduce__(self) -> Any:
        return Relay, ()


@contextlib.contextmanager
def _ticking(meter: Meter) -> Iterator[None]:
    """Keeps the clock going while no work is reported, as during a long remote batch."""
    stopped = threading.Event()

    def tick() -> None:
        while not stopped.wait(_TICK_SECONDS):
            meter.add(0)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        stopped.set()
        ticker.join()


@contextlib.contextmanager
def _terminal(label: str, console: Any) -> Iterator[Show]:
    from rich.progress import BarColumn, Progress, TextColumn

    name, words = (TextColumn(f"{{task.{f}}}", markup=False) for f in ("description", "fields[w]"))
    with Progress(
        name, BarColumn(), words, console=console, auto_refresh=False, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=1, w="", visible=False)
        yield lambda fraction, text: bar.update(
            task, completed=fraction, w=text, visible=True, refresh=True
        )


def _notebook(label: str) -> Show:
    """Rich's own live display would need ipywidgets."""
    from IPython.display import DisplayHandle  # type: ignore[import-not-found]

    handle = DisplayHandle()
    send = handle.display

    def show(fraction: float, words: str) -> None:
        nonlocal send
        bar = f'{html.escape(label)} <progress value="{fraction:.4f}"></progress> {words}'
        send({"text/html": bar, "text/plain": f"{label}: {words}"}, raw=True)
        send = handle.update

    return show


def _log(label: str) -> Show:
    def show(_: float, words: str) -> None:
        # A log that can no longer be written is no reason to lose a run.
        with contextlib.suppress(OSError):
            sys.stderr.write(f"{label}: {words}\n")
            sys.stderr.flush()

    return show


def _live_pause(elapsed: float) -> float:
    return _LIVE_SECONDS


def _log_pause(elapsed: float) -> float:
    return min(max(_LOG_SHARE_OF_AGE * elapsed, _LOG_SECONDS), _LOG_LONGEST_SECONDS)


@contextlib.contextmanager
def progress_meter(
    label: str, total: float, shown: bool, done: float = 0, warm_up: float = 0
) -> Iterator[Meter]:
    """`total` includes what is already `done`. The work of the `warm_up` is too slow to time."""
    if not shown or done >= total or sys.stderr is None:
        yield Meter(max(total, 1), done, lambda *_: None, lambda _: math.inf)
        return
    from rich.console import Console

    console = Console(stderr=True)
    with contextlib.ExitStack() as stack:
        stack.enter_context(waiting_for(None))
        show, pause = _log(label), _log_pause
        if console.is_jupyter:
            show, pause = _notebook(label), _live_pause
        # Rich alone would take FORCE_COLOR for a terminal.
        elif sys.stderr.isatty() and console.is_interactive:
            show, pause = stack.enter_context(_terminal(label, console)), _live_pause
        meter = Meter(total, done, show, pause, warm_up)
        meter.report()
        stack.callback(meter.report)
        stack.enter_context(_ticking(meter))
        yield meter
