"""How often a frame is refitted, and over how many sites. Refits take most of the time."""

from dataclasses import dataclass

# In decisions per sample: by when a taught frame has shown how loud it is, and by when a misled
# one has found its own levels.
OWN_LOUDNESS, OWN_SHAPE = 0.25, 3
_FAR_OFF = 0.6  # the change in a prior at which no refit waits, as in a sudden silence


@dataclass(frozen=True)
class Pace:
    """How much refitting a frame gets."""

    keep: int  # sites
    least_fresh: float  # decisions between refits
    most_fresh: float
    age_share: float  # a refit waits for at least this share more decisions

    @classmethod
    def three(cls, size: int) -> tuple["Pace", "Pace", "Pace"]:
        """Thorough, for a frame on its own; brisk, for a pilot or a misled one; lean, if taught.

        Long frames save the most, since a refit costs n³.
        """
        thorough = cls(int(2.5 * size) + 48, 0.0, 0.4 * size, 0.0)
        brisk = cls(min(int(1.5 * size) + 96, thorough.keep), 0.0, 0.4 * size, 0.09)
        most = max(0.4 * size, min(size - 40, 0.75 * size))
        return thorough, brisk, cls(brisk.keep, 0.18 * size, most, 0.33)

    def interval(self, size: int, age: int, change: float) -> float:
        """The decisions until the next refit: fewer while the prior changes."""
        is_urgent = change > _FAR_OFF and age > OWN_LOUDNESS * size
        least = 0 if is_urgent else max(self.least_fresh, self.age_share * age)
        return min(max(0.02 * size / (change + 1e-9), least), self.most_fresh)
