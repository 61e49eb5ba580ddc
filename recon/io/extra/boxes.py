"""The properties of the main picture in a HEIF container, which AVIF uses (ISO/IEC 23008-12)."""

import struct
from collections.abc import Iterator


def boxes(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The kind and the content of each box."""
    at = 0
    while at + 8 <= len(content):
        (size, kind), head = struct.unpack_from(">I4s", content, at), 8
        if size == 1:
            size, head = struct.unpack_from(">Q", content, at + 8)[0], 16
        size = max(size or len(content) - at, head)
        yield kind, content[at + head : at + size]
        at += size


def properties(content: bytes) -> tuple[list[tuple[bytes, bytes]], list[tuple[bytes, bytes]]]:
    """Those of the main picture, and those of all pictures. The main one may be a grid of others."""
    meta = dict(boxes(next(inner for kind, inner in boxes(content) if kind == b"meta")[4:]))
    main, parts = int.from_bytes(meta[b"pitm"][4:]), dict(boxes(meta[b"iprp"]))
    every, links = list(boxes(parts[b"ipco"])), parts[b"ipma"]
    item_bytes, index_bytes, at = 4 if links[0] else 2, 1 + (links[3] & 1), 8
    while at < len(links):
        item, count = int.from_bytes(links[at : at + item_bytes]), links[at + item_bytes]
        first = at + item_bytes + 1
        at = first + count * index_bytes
        if item == main:
            numbers = (int.from_bytes(links[k : k + index_bytes]) for k in range(first, at, index_bytes))
            indices = [number % (1 << 8 * index_bytes - 1) for number in numbers]  # without the bit "essential"
            return [every[index - 1] for index in indices if index], every
    return [], every
