"""What was wrong with a recording, in words."""

from dataclasses import dataclass, field

_NEAR = 0.1  # seconds; damage that is closer counts as one place
_LISTED = 5  # places
_IN_STEP = 0.005  # seconds by which a timestamp may stray unnoted


@dataclass
class Report:
    seconds: float = 0.0  # how much has been read, which is the time of whatever is found next
    remarks: list[str] = field(default_factory=list)
    _truncated: bool = False
    unread: list[tuple[float, int]] = field(default_factory=list)  # where bytes are not sound, and how many
    _damage: list[tuple[float, float]] = field(default_factory=list)
    # In a video: from each of these times on, how many seconds the file's clock is ahead of `seconds`.
    offsets: list[tuple[float, float]] = field(default_factory=list)

    def stamped(self, time: float) -> None:
        """The next sound has this timestamp."""
        if not self.offsets or abs(time - self.seconds - self.offsets[-1][1]) > _IN_STEP:
            self.offsets.append((self.seconds, time - self.seconds))

    def damaged(self, lasting: float = 0.0) -> None:
        start = self.seconds
        if self._damage and start - self._damage[-1][1] < _NEAR:
            start = self._damage.pop()[0]
        self._damage.append((start, self.seconds + lasting))

    def misstated(self, stated: float, found: float) -> None:
        """For the part that has just been read."""
        digits = 1 if abs(stated - found) >= 0.1 else 3
        whose = "its header" if self.seconds - found < 1e-3 else f"the header at {self.seconds - found:.1f} s"
        lengths = f"{whose} states {stated:.{digits}f} s, but {found:.{digits}f} s are there"
        if stated > found:
            self.truncated(lengths)
        else:
            self.remarks.append(f"{lengths}, and all were read")

    def truncated(self, sign: str) -> None:
        self._truncated = True
        self.remarks.append(f"it seems truncated: {sign}")

    @property
    def lost_sound(self) -> bool:
        return bool(self._damage or self.unread or self._truncated)

    def findings(self) -> list[str]:
        places = [f"{a:.1f} s" if b - a < _NEAR else f"{a:.1f} to {b:.1f} s" for a, b in self._damage[:_LISTED]]
        if more := len(self._damage[_LISTED:]):
            places.append(f"{more} more {'place' if more == 1 else 'places'}")
        damage = f"its sound is damaged or missing at {', '.join(places)}, and silence stands in for what is lost"
        found = [damage] * bool(places)
        if self.unread:
            others = f" and {len(self.unread) - 1} later places" * (len(self.unread) > 1)
            count = sum(size for _, size in self.unread)
            found.append(f"{count} bytes at {self.unread[0][0]:.1f} s{others} could not be read as sound")
        return found + self.remarks[:_LISTED] + ["and more"] * (len(self.remarks) > _LISTED)
