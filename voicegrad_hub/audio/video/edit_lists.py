"""Footage that an MP4's edit list hides. A cut that encodes nothing leaves it in the file."""

from typing import TYPE_CHECKING

from ...support.errors import AudioError

if TYPE_CHECKING:
    from av import Packet


class HiddenFootage:
    """Says which of one track's packets to copy, in the order of decoding.

    A hidden picture is left out, and with it the few before a cut that are predicted from it. One that the pictures
    after a cut need can stay only where a new edit list hides it again: before the start of an MP4 or MOV file.
    """

    def __init__(self, name: str, origin: float, has_edit_list: bool) -> None:
        self._name, self._origin, self._has_edit_list = name, origin, has_edit_list
        self._key = 0  # the time of the last key frame
        self._gone: int | None = None  # and of the earliest picture since then that was left out

    def copies(self, packet: "Packet") -> bool:
        time = packet.pts or 0
        if packet.is_keyframe:
            self._key, self._gone = time, None
        if packet.is_discard:
            if self._has_edit_list and time * packet.time_base < self._origin:
                return True
            if time >= self._key:  # no later picture is predicted from one that comes before its key frame
                self._gone = time if self._gone is None else min(time, self._gone)
            return False
        if self._gone is not None and time > self._gone:
            at_the_start = self._gone * packet.time_base < self._origin
            advice = "Choose .mp4 or .mov, which can" if at_the_start else "Encode the video again first, in an editor"
            raise AudioError(f"{self._name} holds footage that was cut away, and this file could not hide it. {advice}")
        return self._gone is None
