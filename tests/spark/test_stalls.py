import subprocess
import sys
import time

from convprob_spark.backends.spark.blocks.stalls import unless_stalled


def test_a_worker_whose_result_is_never_taken_ends_itself():
    code = (
        "import time; from convprob_spark.backends.spark.blocks.stalls import unless_stalled\n"
        "for block in unless_stalled([1, 2], 0.1): time.sleep(60)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert "Spark took no result from this worker" in done.stderr


def test_a_result_may_take_any_time_to_make(monkeypatch):
    ended = []
    monkeypatch.setattr("os._exit", ended.append)

    def slow():
        yield 1
        time.sleep(1.5)
        yield 2

    assert list(unless_stalled(slow(), 1)) == [1, 2]
    assert not ended
