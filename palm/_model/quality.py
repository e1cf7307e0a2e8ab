"""How far a fitted model can be trusted."""

from dataclasses import dataclass

_POOR_R2 = 0.5


@dataclass(frozen=True)
class Quality:
    """How well a model predicts each distinct row from all the others (leave-one-out)."""

    loo_r2: float  # of the logarithm, for a log outcome
    loo_rmse: float  # in the outcome's units
    rows: int
    distinct_rows: int

    @property
    def poor(self) -> bool:
        """Whether the model explains less than half of the outcome's variance."""
        return self.loo_r2 < _POOR_R2
