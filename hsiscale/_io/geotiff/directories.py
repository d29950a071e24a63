"""The image file directories of a little-endian TIFF or BigTIFF: as much of them as it takes to add overviews."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

_SUBFILE, _WIDTH, _LENGTH, _TILE_OFFSETS, _TILE_SIZES, _NODATA = 254, 256, 257, 324, 325, 42113
_FIRST_PRIVATE = 32768  # from this tag on come the georeferencing and GDAL's metadata, which an overview lacks
_LONG, _LONG8 = 4, 16
_BYTES = {1: 1, 2: 1, 3: 2, _LONG: 4, 5: 8, 11: 4, 12: 8, _LONG8: 8}  # of one value of each type
_REDUCED = 1  # the subfile type of an overview
_BIG = 43  # BigTIFF's version


@dataclass(frozen=True)
class Directory:
    fields: dict[int, tuple[int, bytes]]  # the type and the values of each tag

    def overview(self, rows: int, columns: int) -> "Directory":
        kept = {tag: field for tag, field in self.fields.items() if tag < _FIRST_PRIVATE or tag == _NODATA}
        own = {_SUBFILE: _REDUCED, _WIDTH: columns, _LENGTH: rows}
        return Directory(kept | {tag: (_LONG, struct.pack("<I", value)) for tag, value in own.items()})


@dataclass(frozen=True)
class Layout:
    """The sizes in which the two kinds of TIFF differ, as codes of `struct`."""

    magic: bytes
    count: str
    offset: str

    @classmethod
    def read(cls, content: bytes) -> tuple[Self, Directory]:
        """With the file's first directory."""
        layout = cls(content[:8], "Q", "Q") if content[2] == _BIG else cls(content[:4], "H", "I")
        (place,) = struct.unpack_from(f"<{layout.offset}", content, len(layout.magic))
        (count,) = struct.unpack_from(f"<{layout.count}", content, place)
        first, fields = place + struct.calcsize(layout.count), {}
        for tag, kind, number, held in layout._entry.iter_unpack(content[first : first + count * layout._entry.size]):
            size, start = number * _BYTES[kind], int.from_bytes(held, "little")
            fields[tag] = kind, held[:size] if size <= len(held) else content[start : start + size]
        return layout, Directory(fields)

    def packed(
        self, preamble: bytes, directories: Sequence[Directory], tiles: Sequence[Sequence[tuple[int, int]]]
    ) -> bytes:
        """The beginning of a file, whose length does not depend on the offsets and the sizes in `tiles`."""
        width = struct.calcsize(self.offset)
        content, link = bytearray(self.magic + bytes(width) + preamble), len(self.magic)
        for directory, own in zip(directories, tiles, strict=True):
            offsets, sizes = zip(*own, strict=True)
            fields = directory.fields | {
                _TILE_OFFSETS: (_LONG8 if width == 8 else _LONG, struct.pack(f"<{len(own)}{self.offset}", *offsets)),
                _TILE_SIZES: (_LONG, struct.pack(f"<{len(own)}I", *sizes)),
            }
            content += bytes(len(content) % 2)
            struct.pack_into(f"<{self.offset}", content, link, len(content))
            content += struct.pack(f"<{self.count}", len(fields))
            link, beyond = len(content) + len(fields) * self._entry.size, bytearray()
            for tag, (kind, values) in sorted(fields.items()):
                held = values if len(values) <= width else (link + width + len(beyond)).to_bytes(width, "little")
                content += self._entry.pack(tag, kind, len(values) // _BYTES[kind], held)
                if len(values) > width:
                    beyond += values + bytes(len(values) % 2)
            content += bytes(width) + beyond
        return bytes(content)

    @property
    def _entry(self) -> struct.Struct:
        """A tag, its type, its number of values, and those values if they fit, or else their offset."""
        return struct.Struct(f"<HH{self.offset}{struct.calcsize(self.offset)}s")
