"""How files and tags begin. A signature is long enough not to turn up by chance in hours of sound."""

import re

from .content import Content

_PATTERNS = {
    "wav": rb"RIFF....WAVE",
    "rifx": rb"RIFX....WAVE",
    "rf64": rb"(?:RF|BW)64....WAVEds64",
    "w64": rb"riff\x2e\x91\xcf\x11\xa5\xd6",
    "aiff": rb"FORM....AIF[FC]",
    "caf": rb"caff\0\x01\0\0",
    "au": rb"\.snd\0\0......\0\0\0",
    "nist": rb"NIST_1A\n +\d+\n",
    "ogg": rb"OggS\0[\0-\7]",
    "flac": rb"fLaC[\0\x80]\0\0\x22",
    "matroska": rb"\x1a\x45\xdf\xa3.{1,48}(?:webm|matroska)",
    "mov": rb"\0\0\0.ftyp[ -~]{4}",
    "avi": rb"RIFF....AVI ",
    "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "flv": rb"FLV\x01.\0\0\0\x09",
    "wv": rb"wvpk.{4}[\2-\x10]\x04\0.{5}\0{4}(?!\0{4}).{5}[\x08-\x0f\x18-\x1f]",  # the first block
    "amr": rb"#!AMR(?:-WB)?\n",
}
SIGNATURES = {name: re.compile(pattern, re.DOTALL) for name, pattern in _PATTERNS.items()}
ANY_SIGNATURE = re.compile(b"|".join(_PATTERNS.values()), re.DOTALL)
ID3 = re.compile(rb"ID3[\2-\4]\0.[\0-\x7f]{4}", re.DOTALL)
TRANSPORT = re.compile(rb"G\x40[\0\x11].{185}(?:G.{187}){3}G", re.DOTALL)
_STREAM = re.compile(rb"\0\0\x01\xba|\x0b\x77...[\x40-\x87]", re.DOTALL)  # MPEG and AC-3; too short to be searched for
_NOT_ZERO = re.compile(rb"[^\0]")


def format_at(content: Content, place: int) -> str | None:
    head = content.at(place, 64)
    return next((name for name, signature in SIGNATURES.items() if signature.match(head)), None)


def after_zeros(content: Content, place: int) -> int:
    return content.find(_NOT_ZERO, place)


def after_tags(content: Content, place: int) -> int:
    """The end of the ID3, APE and Lyrics3 tags that begin here, if any do."""
    while True:
        head = content.at(place, 32)
        if ID3.match(head):
            length = sum(byte << 7 * (3 - i) for i, byte in enumerate(head[6:10])) + (20 if head[5] & 16 else 10)
        elif head.startswith(b"APETAGEX") and len(head) == 32:
            length = 32 + (int.from_bytes(head[12:16], "little") if head[23] & 32 else 0)
        elif head.startswith(b"LYRICSBEGIN") and (end := re.search(b"LYRICS(200|END)", content.at(place, 1 << 16))):
            length = end.end()
        elif head.startswith(b"TAG"):
            length = 227 if head[3:4] == b"+" and content.at(place + 227, 3) == b"TAG" else 128
        else:
            return place
        if place + length > content.size:
            return place
        place += length


def is_boundary(content: Content, place: int) -> bool:
    """Whether the content ends here or a file begins, perhaps after tags. A short tag's name may turn up by chance."""
    head = content.at(after := after_tags(content, place), 1024)
    return after == content.size or any(
        (ID3.match(content.at(place, 10)), ANY_SIGNATURE.match(head), TRANSPORT.match(head), _STREAM.match(head))
    )
