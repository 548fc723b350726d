"""The shape of the tree in which partitions' sums are added."""

_FAN_IN_BYTES = 256 << 20
_MAX_FAN_IN = 256


def fan_in(nbytes: int) -> int:
    """How many results of this size one node may receive."""
    return min(max(_FAN_IN_BYTES // max(nbytes, 1), 2), _MAX_FAN_IN)


def tree_depth(partitions: int, nbytes: int) -> int:
    """The shallowest tree in which no node receives too many results, or too many bytes.

    Every level past the first is a shuffle, which costs more than a small pass does.
    """
    depth = 1
    while fan_in(nbytes) ** depth < partitions:
        depth += 1
    return depth
