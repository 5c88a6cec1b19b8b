"""The thresholds of a validation against stations."""

from dataclasses import dataclass

from smgrid.core._options import ThresholdSet, threshold


@dataclass(frozen=True)
class Thresholds(ThresholdSet):
    """Described in the docstring of ``validate``."""

    owner = "validate"

    max_depth: float = threshold(0.1)
    max_distance: float = threshold(25.0)
    max_offset_minutes: float = threshold(30.0)
    min_pairs: int = threshold(60, least=3)
    min_subset_pairs: int = threshold(10, least=3)
    event_rain: float = threshold(0.5)
    heavy_percentile: float = threshold(80.0, least=0, most=100)

    @property
    def fewest_pairs(self) -> int:
        """What any one score needs."""
        return min(self.min_pairs, self.min_subset_pairs)
