"""How far a fitted model can be trusted."""

from dataclasses import dataclass

_POOR_R2 = 0.5
INTERVAL = 0.95  # the probability of the intervals whose coverage is reported


@dataclass(frozen=True)
class Quality:
    """How well a model predicts each distinct row from all the others (leave-one-out)."""

    loo_r2: float  # of the logarithm, for a log outcome
    loo_rmse: float  # in the outcome's units
    rows: int
    distinct_rows: int
    coverage: float | None = None  # the share of those rows within their 95% intervals
    widening: float = 1.0  # the factor on the standard deviation that a probability needs

    @property
    def poor(self) -> bool:
        """Whether the model explains less than half of the outcome's variance."""
        return self.loo_r2 < _POOR_R2

    @property
    def overconfident(self) -> bool:
        """Whether the intervals miss more rows than luck explains, and over one in ten."""
        luck = 3.0 * (INTERVAL * (1.0 - INTERVAL) / self.distinct_rows) ** 0.5
        return self.coverage is not None and self.coverage < INTERVAL - max(luck, 0.05)
