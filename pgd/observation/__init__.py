"""What readings see of the fields."""

from pgd.observation.boxes import BoxMeans
from pgd.observation.observation import Observation, observe
from pgd.observation.operator import Operator, Points
from pgd.observation.readings import Readings

__all__ = ["BoxMeans", "Observation", "Operator", "Points", "Readings", "observe"]
