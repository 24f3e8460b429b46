"""When two values of the objective count as equal."""

import math


def margin(value: float, tolerance: float) -> float:
    return tolerance * max(1.0, abs(value)) if math.isfinite(value) else 0.0
