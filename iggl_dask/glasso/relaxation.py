"""Choose the factor of successive over-relaxation from the rate at which the sweeps converge."""

CEILING = 1.99  # over-relaxation diverges from 2


class Relaxation:
    """Young's relation between the factor and the rate, applied as the iteration runs.

    A rate well above factor − 1 shows that the factor is too small. Early rates understate the
    final one, so the factor approaches its best value from below.
    """

    def __init__(self, factor: float = 1.0, ceiling: float = CEILING) -> None:
        self.factor = min(max(factor, 1.15), ceiling)
        self.rate = 1.0
        self._ceiling = ceiling
        self._changes: list[float] = []

    def observe(self, change: float) -> None:
        """Take in the size of a sweep's change, and set the factor of the next sweep."""
        changes = self._changes
        changes.append(change)
        excess, room = self.factor - 1, 2 - self.factor
        # A larger factor takes longer to show its rate.
        if len(changes) < 1.5 + 0.5 * excess / room:
            return
        ratio = (change / changes[0]) ** (1 / (len(changes) - 1)) if changes[0] else 1.0
        changes.clear()
        self.rate = min(ratio, 1.0)
        if ratio >= 1:
            # Bounds and rounding are outside the theory, and a large factor amplifies both.
            self.factor = max(1.0, 2 - 1.5 * room)
        elif ratio > excess**0.8:
            step_rate = ratio**0.5  # a sweep visits each entry of Σ twice
            jacobi_squared = (step_rate + excess) ** 2 / (step_rate * self.factor**2)
            best = 2 / (1 + max(1 - jacobi_squared, 0.0) ** 0.5)
            self.factor = min(best, self.factor + 0.4 * room, self._ceiling)
        else:
            self.factor -= 0.1 * room * excess
