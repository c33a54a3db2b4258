"""Resampling with a short, fixed delay. soxr's stream answers in bursts, tens of milliseconds late."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .mel import Samples

_REACH = 24  # samples at the lower rate, on each side
_PHASES = 1024  # at most


class Resampler:
    """Output sample n is the input at the same moment, and can be taken once `delay` seconds more have been given."""

    def __init__(self, rate: int, new_rate: int) -> None:
        self._rate, self._new_rate, narrowing = rate, new_rate, min(new_rate / rate, 1)
        self._reach = 0 if rate == new_rate else math.ceil(_REACH / narrowing)
        self.delay = self._reach / rate
        phases = min(new_rate // math.gcd(rate, new_rate), _PHASES)
        away = (np.arange(-self._reach, self._reach + 1) - np.arange(phases)[:, None] / phases) / (self._reach + 1)
        kernels = np.sinc(0.93 * narrowing * (self._reach + 1) * away) * np.i0(7 * np.sqrt(1 - away**2))
        self.kernels = (kernels / kernels.sum(-1, keepdims=True)).astype(np.float32)
        self._waiting, self._dropped, self._taken = np.zeros(self._reach, np.float32), 0, 0

    def give(self, samples: Samples) -> None:
        self._waiting = np.concatenate([self._waiting, samples])

    @property
    def ready(self) -> int:
        """How many samples can be taken."""
        known = self._dropped + len(self._waiting) - 2 * self._reach
        return max(-(-known * self._new_rate // self._rate) - self._taken, 0)

    def take(self, count: int) -> Samples:
        """At least one, and no more than are `ready`."""
        at, rest = np.divmod((self._taken + np.arange(count + 1)) * self._rate, self._new_rate)
        windows = sliding_window_view(self._waiting, 2 * self._reach + 1)[at[:-1] - self._dropped]
        samples: Samples = np.einsum("ij,ij->i", windows, self.kernels[rest[:-1] * len(self.kernels) // self._new_rate])
        self._waiting, self._dropped = self._waiting[at[-1] - self._dropped :], int(at[-1])
        self._taken += count
        return samples
