"""What past runs say about the next one: a job class's times, and a device's bandwidth."""

from dataclasses import dataclass

# How much of its weight the past keeps at each new sample, so that estimates follow a change.
_MEMORY = 0.9


@dataclass(frozen=True, slots=True)
class Timing:
    """The defaults stand for a class that has never run."""

    # Seconds from a pod's release to the start of its container.
    startup: float = 2.0
    cpu_fixed: float = 1.0
    cpu_per_byte: float = 0.0
    # The share of its declared input that a pod reads.
    read_share: float = 1.0

    def cpu(self, size: float) -> float:
        return self.cpu_fixed + self.cpu_per_byte * size


@dataclass(slots=True)
class Regression:
    """A least-squares line through samples whose weight fades, kept as weighted means and moments."""

    weight: float = 0.0
    x: float = 0.0
    y: float = 0.0
    xx: float = 0.0
    xy: float = 0.0

    def add(self, x: float, y: float) -> None:
        self.weight = self.weight * _MEMORY + 1
        dx = x - self.x
        self.x += dx / self.weight
        self.y += (y - self.y) / self.weight
        self.xx = self.xx * _MEMORY + dx * (x - self.x)
        self.xy = self.xy * _MEMORY + dx * (y - self.y)

    def line(self) -> tuple[float, float]:
        """The intercept and the slope, neither below zero."""
        # Among inputs of nearly one size, a slope would be noise.
        if self.xx <= self.weight * (0.05 * self.x) ** 2 or self.xy <= 0:
            return self.y, 0.0
        slope = min(self.xy / self.xx, self.y / self.x)
        return max(0.0, self.y - slope * self.x), slope


@dataclass(slots=True)
class Average:
    weight: float = 0.0
    mean: float = 0.0

    def add(self, value: float) -> None:
        self.weight = self.weight * _MEMORY + 1
        self.mean += (value - self.mean) / self.weight

    def or_else(self, default: float) -> float:
        return self.mean if self.weight else default


@dataclass(slots=True)
class ClassHistory:
    startup: Average
    # Seconds of computing, against bytes of input.
    cpu: Regression
    read_share: Average

    @classmethod
    def empty(cls) -> "ClassHistory":
        return cls(Average(), Regression(), Average())

    def timing(self) -> Timing:
        unknown = Timing()
        fixed, per_byte = self.cpu.line() if self.cpu.weight else (unknown.cpu_fixed, unknown.cpu_per_byte)
        return Timing(self.startup.or_else(unknown.startup), fixed, per_byte, self.read_share.or_else(1.0))


@dataclass(slots=True)
class Link:
    """An origin's bytes per second, in all and for one fetch. S3 limits the second, and a slow link the first."""

    # A low first guess, so that prefetching looks worth a try and the true rate gets measured.
    total: float = 50.0 * 2**20
    stream: float = 25.0 * 2**20
    samples: int = 0

    def add(self, rate: float, streams: float) -> None:
        """One fetch ran at `rate`, as one of `streams` on average."""
        self.samples += 1
        step = max(1 / self.samples, 0.3)
        together = rate * streams
        if streams < 1.5:
            self.stream += (together - self.stream) * step
            # Alone, a fetch cannot tell which limit it met. Assume little, and let parallel ones show more.
            self.total = together * 2 if self.samples == 1 else max(self.total, self.stream)
        elif rate < 0.7 * self.stream:
            self.total += (together - self.total) * step
        else:  # they did not slow one another, so there is room to try more
            self.stream = max(self.stream, rate)
            self.total = max(self.total, together * 2)
