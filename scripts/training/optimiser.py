"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas and others, arXiv:2409.11321)."""

import numpy as np

from training.scenes import Floats

_MOMENTUM, _MEMORY = 0.95, 0.99
#: The eigenvectors are found again after this many updates.
_REFRESH = 25


class Soap:
    """The optimiser of stacks of matrices, as (stack, matrix, row, column). All stacks use the first one's bases."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        _, count, *sides = shape
        self.updates = 0
        self.momentum, self.energy = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        self.covariances = [np.zeros((count, side, side), np.float32) for side in sides]
        self.bases = [np.tile(np.eye(side, dtype=np.float32), (count, 1, 1)) for side in sides]

    def direction(self, gradient: Floats) -> Floats:
        """What to subtract from the matrices, at a learning rate of 1."""
        self.updates += 1
        self.momentum += (1 - _MOMENTUM) * (gradient - self.momentum)
        for covariance, side in zip(self.covariances, (gradient[0], gradient[0].mT), strict=True):
            covariance += (1 - _MEMORY) * (side @ side.mT - covariance)
        if self.updates < 8 or not self.updates % _REFRESH:
            left, right = (np.linalg.eigh(one.astype(float))[1].astype(np.float32) for one in self.covariances)
            self.energy = np.square(left.mT @ self.bases[0]) @ self.energy @ np.square(self.bases[1].mT @ right)
            self.bases = [left, right]
        left, right = self.bases
        self.energy += (1 - _MEMORY) * (np.square(left.mT @ gradient @ right) - self.energy)
        spread = np.sqrt(self.energy / (1 - _MEMORY**self.updates)) + 1e-9
        return left @ (left.mT @ self.momentum @ right / spread) @ right.mT / (1 - _MOMENTUM**self.updates)
