"""Waits that Ctrl-C ends, whatever a library has done to the signal."""

import signal
import threading
from concurrent.futures import Future

import pytest

from crucjax.jaxutil.waiting import as_completed, result_of


@pytest.mark.skipif(not hasattr(signal, "siginterrupt"), reason="needs POSIX signals")
@pytest.mark.parametrize("wait", [result_of, lambda job: list(as_completed([job]))])
def test_ctrl_c_is_heard_even_if_the_system_restarts_waits(wait):
    job, main = Future(), threading.main_thread().ident
    signal.siginterrupt(signal.SIGINT, False)  # as Polars leaves it
    giving_up = threading.Timer(30, job.set_result, [None])
    with pytest.raises(KeyboardInterrupt):
        giving_up.start()
        threading.Timer(0.1, signal.pthread_kill, [main, signal.SIGINT]).start()
        wait(job)
    giving_up.cancel()
    assert not job.done()
