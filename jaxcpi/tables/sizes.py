"""Finding the unpacked size of an xz or bzip2 file without unpacking it, which could take a minute."""

import bz2
import io
import re
import zlib
from collections.abc import Iterator
from typing import IO

_FRAME = 12
"""The length of a stream's header, and of its footer."""
_LONGEST_INDEX = 1_000_000
_MOST_STREAMS = 10_000
_BLOCK_START = re.compile(b"1AY&SY")
_TWO_BLOCKS = 2_000_000
_SAMPLES = 16


def stated_xz_size(file: IO[bytes]) -> int:
    """The unpacked size that the index at the end of each stream declares.

    A damaged or padded stream counts as empty, and so do the streams before it.
    """
    size, end = 0, file.seek(0, io.SEEK_END)
    for _ in range(_MOST_STREAMS):
        if end < 2 * _FRAME:
            break
        file.seek(end - _FRAME)
        footer = file.read(_FRAME)
        length = 4 * (int.from_bytes(footer[4:8], "little") + 1)
        if not footer.endswith(b"YZ") or length > min(_LONGEST_INDEX, end - 2 * _FRAME):
            break
        file.seek(end - _FRAME - length)
        index = file.read(length)
        if zlib.crc32(index[:-4]) != int.from_bytes(index[-4:], "little"):
            break
        # A zero, the number of blocks, then each block's packed and unpacked size, then zeros.
        sizes = list(_varints(index[:-4]))[2:]
        size += sum(sizes[1::2])
        end -= 2 * _FRAME + length + sum(-(-packed // 4) * 4 for packed in sizes[::2])
    return size


def _varints(data: bytes) -> Iterator[int]:
    """Decode variable-length integers: seven bits per byte, lowest first, with the top bit set if more bytes follow."""
    value = shift = 0
    for byte in data:
        value, shift = value | (byte & 0x7F) << shift, min(shift + 7, 63)
        if byte < 0x80:
            yield value
            value = shift = 0


def bzip2_passes(file: IO[bytes], limit: int) -> bool:
    """Whether the unpacked file exceeds ``limit``, assuming the lowest compression ratio among 16 sampled blocks."""
    size, ratios = file.seek(0, io.SEEK_END), []
    for sample in range(_SAMPLES):
        file.seek(size * sample // _SAMPLES)
        if (ratio := _first_ratio(file.read(_TWO_BLOCKS))) is not None:
            if ratio * size <= limit:
                return False
            ratios.append(ratio)
    return len(ratios) > _SAMPLES / 2


def _first_ratio(data: bytes) -> float | None:
    """The compression ratio of the first complete block. Blocks are independent, and may start at any bit."""
    bits = int.from_bytes(data)
    shifted = [(bits << shift).to_bytes(len(data) + 1) for shift in range(8)]
    starts = sorted((mark.start(), shift) for shift in range(8) for mark in _BLOCK_START.finditer(shifted[shift]))
    if len(starts) < 2:
        return None
    (start, shift), (stop, _) = starts[:2]
    reader, block, size = bz2.BZ2Decompressor(), b"BZh9" + shifted[shift][start : stop + 1], 0
    try:
        while not reader.eof and (part := reader.decompress(block)):
            block, size = b"", size + len(part)
    except OSError:  # A stream's last block is followed by the checksum of all its blocks.
        return None
    return size / (stop + 1 - start)
