"""A lock between writers, for a store that has consistent listings but no atomic "create if absent".

A writer puts a ticket in a folder and lists the folder. If its ticket is alone there, it has the turn: any later
writer will see that ticket. Otherwise it withdraws, and tries again. It rewrites its ticket every few seconds, so a
ticket that stays the same is that of a killed run. No two clocks are compared.
"""

import logging
import random
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count

from convprob_spark.errors import InputError
from convprob_spark.io.storage.location import Location

log = logging.getLogger(__name__)

LEASE_SECONDS = 60.0
_RENEWALS_PER_LEASE = 12


@contextmanager
def taking_turn(folder: Location, lease: float = LEASE_SECONDS) -> Iterator[None]:
    ticket, done = folder / uuid.uuid4().hex, threading.Event()
    renewing = threading.Thread(target=_renew, args=(ticket, done, lease / _RENEWALS_PER_LEASE), daemon=True)
    try:
        _wait_for_turn(ticket, lease)
        renewing.start()
        yield
    finally:
        done.set()
        if renewing.is_alive():
            renewing.join()
        with suppress(InputError):  # A ticket that cannot be deleted expires.
            ticket.delete()


def _wait_for_turn(ticket: Location, lease: float) -> None:
    seen: dict[str, tuple[bytes | None, float]] = {}  # Each ticket's content, and since when it has had that.
    while True:
        if not (others := _other_tickets(ticket)):
            ticket.write(b"0")
            if not _other_tickets(ticket):
                return
            ticket.delete()
        elif not seen:
            log.info("Waiting for another writer, whose ticket is %s", others[0].given)
        for other in others:
            now, content = time.monotonic(), None
            with suppress(InputError):  # It has just been renewed or withdrawn.
                content = other.read()
            if other.name not in seen or seen[other.name][0] != content:
                seen[other.name] = content, time.monotonic()
            elif now - seen[other.name][1] > lease:
                other.delete()
        time.sleep(random.uniform(0, lease / 30))


def _other_tickets(ticket: Location) -> list[Location]:
    folder = ticket.parent
    return [child for child in folder.children() if child.name != ticket.name] if folder.exists() else []


def _renew(ticket: Location, done: threading.Event, interval: float) -> None:
    for number in count(1):
        if done.wait(interval):
            return
        with suppress(InputError):  # If the store has failed, the work will say so.
            ticket.write(b"%d" % number)
