"""Writers that take turns by tickets in a folder."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from convprob_spark.io.storage.local import LocalLocation
from convprob_spark.io.storage.turns import taking_turn


def test_no_update_is_lost(tmp_path):
    total = [0]

    def add_one(_):
        with taking_turn(LocalLocation.at(str(tmp_path / "turns")), lease=10):
            before = total[0]
            time.sleep(0.02)
            total[0] = before + 1

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(8)))
    assert (total, os.listdir(tmp_path / "turns")) == ([8], [])


def test_the_ticket_of_a_killed_run_lapses_and_a_live_one_is_renewed(tmp_path):
    (tmp_path / "killed").write_text("7")
    with taking_turn(LocalLocation.at(str(tmp_path)), lease=0.1):
        (ticket,) = tmp_path.iterdir()
        assert ticket.name != "killed"
        deadline = time.monotonic() + 120
        while ticket.read_text() in ("", "0"):
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_a_writer_that_fails_gives_up_its_turn(tmp_path):
    with pytest.raises(ZeroDivisionError), taking_turn(LocalLocation.at(str(tmp_path))):
        _ = 1 / 0
    assert os.listdir(tmp_path) == []
