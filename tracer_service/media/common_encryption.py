"""Reading and comparing what MP4 segments under Common Encryption (ISO/IEC 23001-7) show in the clear.

Anybody can read a segment's scheme, key ids and IVs without the key. If one of them differs between A and B, it labels
every segment, so that a single viewer can read their own pattern.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from tracer_service.media.containers import child_boxes, first_box, walk_boxes

# PIFF's name for the `senc` box.
_PIFF_SAMPLE_ENCRYPTION = bytes.fromhex("a2394f525a9b4f14a2446c427c648df4")
_KEY_ID_END = 20
_AROUND_TENC = re.compile(b"moov|trak|mdia|minf|stbl|stsd|encv|sinf|schi|tenc")


@dataclass
class _Labels:
    schemes: list[object] = field(default_factory=list)
    key_ids: list[bytes] = field(default_factory=list)
    constant_ivs: list[bytes] = field(default_factory=list)
    sample_ivs: list[bytes] = field(default_factory=list)
    pssh: list[bytes] = field(default_factory=list)

    def add_key(self, entry: bytes) -> int:
        """Record the body of a `tenc` box or a `seig` entry, which are alike. Return the size of each sample's IV."""
        self.schemes.append(entry[:4])
        self.key_ids.append(key_id(entry))
        self.constant_ivs.append(entry[_KEY_ID_END:])
        return int.from_bytes(entry[3:4])


def difference(a: tuple[bytes, bytes], b: tuple[bytes, bytes]) -> str | None:
    """Name what differs between two segments, each given as its init segment and its media. None if nothing does."""
    ours, theirs = _labels(*a), _labels(*b)
    # One variant may have a frame more than the other.
    shared = min(len(ours.sample_ivs), len(theirs.sample_ivs))
    differs = {
        "encryption schemes": ours.schemes != theirs.schemes or bool(ours.sample_ivs) != bool(theirs.sample_ivs),
        "key ids": ours.key_ids != theirs.key_ids,
        "IVs": ours.constant_ivs != theirs.constant_ivs or ours.sample_ivs[:shared] != theirs.sample_ivs[:shared],
        "pssh boxes": ours.pssh != theirs.pssh,
    }
    return next((name for name in differs if differs[name]), None)


def key_entry(init: bytes, media: bytes) -> bytes | None:
    """The key id and the IV of this segment's video, as a `tenc` or `seig` entry. None if it is in the clear."""
    tracks = child_boxes(b"".join(child_boxes(init, b"moov")), b"trak")
    defaults = [first_box(each, b"tenc")[4:] for each in tracks if b"encv" in each]
    fragments = (content for kind, content, _ in walk_boxes(media) if kind == b"moof") if defaults else ()
    rotated = [entry for each in fragments for track in child_boxes(each, b"traf") for entry in _rotated_keys(track)]
    return next(filter(None, (*rotated, *defaults)), None)


def key_id(entry: bytes) -> bytes:
    return entry[4:_KEY_ID_END]


def with_default(init: bytes, entry: bytes) -> bytes:
    """Put this entry in the video's `tenc` box, because FFmpeg ignores the IV that a rotated key comes with."""
    start = init.index(b"tenc", init.index(b"encv")) - 4
    end = start + int.from_bytes(init[start : start + 4])
    changed = bytearray(init[: start + 12] + entry + init[end:])
    for box in _AROUND_TENC.finditer(init, 4, start + 8):
        if (at := box.start() - 4) + (size := int.from_bytes(init[at : at + 4])) in range(end, len(init) + 1):
            changed[at : at + 4] = (size + len(changed) - len(init)).to_bytes(4)
    return bytes(changed)


def _labels(init: bytes, media: bytes) -> _Labels:
    labels, iv_sizes = _Labels(), {}
    for track in child_boxes(b"".join(child_boxes(init or media, b"moov")), b"trak"):
        if defaults := first_box(track, b"tenc"):
            header = first_box(track, b"tkhd")
            labels.schemes.append(first_box(track, b"schm"))
            iv_sizes[header[20:24] if header[:1] == b"\1" else header[12:16]] = labels.add_key(defaults[4:])
    # The init segment's own `pssh` boxes do not matter, because every viewer gets A's init segment.
    for kind, fragment, offset in walk_boxes(media) if iv_sizes else ():
        if kind != b"moof":
            continue
        labels.pssh += child_boxes(fragment, b"pssh")
        for track in child_boxes(fragment, b"traf"):
            iv_size = iv_sizes.get(first_box(track, b"tfhd")[4:8], 0)
            for entry in _rotated_keys(track):
                iv_size = labels.add_key(entry) or iv_size
            labels.sample_ivs += _ivs_in_senc(track, iv_size) or _ivs_by_offset(track, iv_size, media, offset)
    return labels


def _rotated_keys(track: bytes) -> Iterator[bytes]:
    """Yield the entries of the `seig` sample groups, which replace the init segment's key id and IV."""
    for group in child_boxes(track, b"sgpd"):
        if group[4:8] != b"seig":
            continue
        version = group[0]
        has_lengths, at = version > 0 and not any(group[8:12]), 12 + 4 * min(version, 2)
        while (at := at + 4 * has_lengths) + _KEY_ID_END <= len(group):
            end = at + _KEY_ID_END
            is_protected, iv_size = group[at + 2 : at + 4]
            end += 1 + int.from_bytes(group[end : end + 1]) if is_protected and not iv_size else 0
            yield group[at:end]
            at = end


def _ivs_in_senc(track: bytes, iv_size: int) -> list[bytes]:
    piff = [each[16:] for each in child_boxes(track, b"uuid") if each.startswith(_PIFF_SAMPLE_ENCRYPTION)]
    ivs = []
    for box in (child_boxes(track, b"senc") + piff)[:1]:
        flags = int.from_bytes(box[1:4])
        # With flag 1, PIFF puts an algorithm, an IV size and a key id before the count of samples.
        at = 8 + 20 * (flags & 1)
        while iv_size and at < len(box):
            ivs.append(box[at : at + iv_size])
            at += iv_size
            # The sizes of the subsamples follow. They depend on the picture, so they do not say which variant it is.
            at += 2 + 6 * int.from_bytes(box[at : at + 2]) if flags & 2 else 0
    return ivs


def _ivs_by_offset(track: bytes, iv_size: int, media: bytes, fragment_offset: int) -> list[bytes]:
    """Return the IVs that `saiz` and `saio` point to, which need not be in a `senc` box."""
    sizes, offsets = (b"".join(child_boxes(track, name)[:1]) for name in (b"saiz", b"saio"))
    if not iv_size or len(sizes) < 9 or len(offsets) < 12:
        return []
    # With flag 1, both boxes start with the type of the information.
    width, offsets, sizes = 8 if offsets[0] else 4, offsets[8 + 8 * (offsets[3] & 1) :], sizes[4 + 8 * (sizes[3] & 1) :]
    header = first_box(track, b"tfhd")
    base = int.from_bytes(header[8:16]) if int.from_bytes(header[1:4]) & 1 else fragment_offset
    at, ivs = base + int.from_bytes(offsets[:width]), []
    for size in sizes[5:] or sizes[:1] * min(int.from_bytes(sizes[1:5]), len(media) // iv_size):
        ivs.append(media[at : at + min(size, iv_size)])
        at += size
    return ivs
