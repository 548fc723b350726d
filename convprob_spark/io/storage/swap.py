"""Replace a local file or folder atomically, so that its path is never empty or half written."""

import ctypes
import os
import sys

_AT_FDCWD = -100
_EXCHANGE = 2
"""Both Linux's RENAME_EXCHANGE and macOS's RENAME_SWAP."""


def move_at_once(source: str, target: str) -> bool:
    """Move ``source`` to ``target`` atomically, or return False and change nothing.

    The old target is either gone afterwards, or is at ``source``.
    """
    try:
        os.replace(source, target)
    except OSError:  # For example, the target is a folder that is not empty.
        return _exchange(os.fsencode(source), os.fsencode(target))
    return True


def _exchange(one: bytes, other: bytes) -> bool:
    """Swap two paths through libc, since Python has no such call. Most network and FUSE file systems refuse."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc = ctypes.CDLL(None)
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _EXCHANGE) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(one, other, _EXCHANGE) == 0
