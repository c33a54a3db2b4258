"""The paper's two noise schedules. Levels count from 1, as in the paper."""

import math
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class GeometricSchedule:
    """DSM: x_l = x_0 + σ_l ε, where σ falls geometrically from level 1 to level L."""

    levels: int = 21  # L
    sigma_max: float = 1.2  # σ_1
    sigma_min: float = 0.01  # σ_L

    def signal(self, level: int) -> float:
        return 1.0

    def noise(self, level: int) -> float:
        """σ_l"""
        return float(self.sigma_max * (self.sigma_min / self.sigma_max) ** ((level - 1) / (self.levels - 1)))


@dataclass(frozen=True)
class CosineSchedule:
    """DPM: x_l = √ᾱ_l x_0 + √(1 − ᾱ_l) ε, where the noise grows from level 1 to level L."""

    levels: int = 20  # L
    offset: float = 0.008  # η
    max_beta: float = 0.999

    def beta(self, level: int) -> float:
        """β_l = 1 − f(l) / f(l − 1), clipped."""
        now, before = (
            math.cos((at / self.levels + self.offset) / (1 + self.offset) * math.pi / 2) ** 2
            for at in (level, level - 1)
        )
        return min(1 - now / before, self.max_beta)

    @cached_property
    def _alpha_bars(self) -> list[float]:
        products = [1.0]
        for level in range(1, self.levels + 1):
            products.append(products[-1] * (1 - self.beta(level)))
        return products

    def signal(self, level: int) -> float:
        """√ᾱ_l, from the clipped βs; 1 at level 0."""
        return math.sqrt(self._alpha_bars[level])

    def noise(self, level: int) -> float:
        """√(1 − ᾱ_l)"""
        return math.sqrt(1 - self._alpha_bars[level])


Schedule = GeometricSchedule | CosineSchedule
