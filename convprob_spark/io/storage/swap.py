"""Giving a local file or folder another's name in one step, so that the name is never without a whole one."""

import ctypes
import os
import sys

_AT_FDCWD = -100
_EXCHANGE = 2
"""Both Linux's RENAME_EXCHANGE and macOS's RENAME_SWAP."""


def move_at_once(source: str, target: str) -> bool:
    """Whether it was done. If not, nothing has changed. What was at ``target`` is gone, or is now at ``source``."""
    try:
        os.replace(source, target)
    except OSError:  # As for a folder with something in it.
        return _exchange(os.fsencode(source), os.fsencode(target))
    return True


def _exchange(one: bytes, other: bytes) -> bool:
    """Python has no call for this. Network and FUSE file systems mostly refuse it."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc = ctypes.CDLL(None)
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _EXCHANGE) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(one, other, _EXCHANGE) == 0
