import contextlib
import os
import warnings

import pytest

from ising_kuramoto_jax._support.interpreter import Interpreter, tell
from ising_kuramoto_jax.errors import RunError


@pytest.fixture
def process():
    with contextlib.closing(Interpreter()) as process:
        yield process


def test_results_errors_warnings_and_news_reach_the_caller(process):
    assert process.call(os.getpid) != os.getpid()
    with pytest.raises(ValueError, match="invalid literal"):
        process.call(int, "a")
    with pytest.warns(FutureWarning, match="from afar"):
        process.call(warnings.warn, "from afar", FutureWarning)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
        process.call(warnings.warn, "an error here")
    assert process.call(abs, -2) == 2
    heard = []
    assert process.call(print, "no answer") is None
    assert process.call(tell, "append", 3, listener=heard) is None
    assert heard == [3]


def test_a_process_that_ends_gives_one_clear_error(process):
    for _ in range(2):
        with pytest.raises(RunError, match=r"ended with code 9.*repeat the run"):
            process.call(os._exit, 9)
