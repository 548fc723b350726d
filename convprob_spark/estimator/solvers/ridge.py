"""The penalty ``½ θ'Λθ``."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers


@dataclass(frozen=True)
class Ridge:
    """Each parameter is pulled towards 0, or if it is a level of a centred column, towards the column's mean.

    The mean counts the column's reference level, whose effect is 0. So the penalty on a centred column is the same
    whichever level is the reference.
    """

    diagonal: Floats
    centred: tuple[slice, ...] = ()

    def times(self, theta: Floats) -> Floats:
        """``Λθ``."""
        distance = theta.copy()
        for levels in self.centred:
            distance[levels] -= theta[levels].sum() / (len(theta[levels]) + 1)
        return self.diagonal * distance

    def matrix(self, pools: Integers | None = None) -> Floats:
        """``Λ``, or with ``pools`` that of parameters which are equal within each pool."""
        pools = np.arange(len(self.diagonal)) if pools is None else pools
        matrix = np.diag(np.bincount(pools, self.diagonal))
        for levels in self.centred:
            own, sizes = np.unique(pools[levels], return_counts=True)
            matrix[np.ix_(own, own)] -= self.diagonal[levels.start] / (sizes.sum() + 1) * np.outer(sizes, sizes)
        return matrix
