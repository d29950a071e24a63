"""Writing Cloud Optimized GeoTIFF, with every tile compressed by a task of its own.

GDAL would make one in a single thread. Here it only describes the image, in an empty file whose tags are copied. Each
tile is compressed into a piece, and leaves its half-size copy for the next overview. Once all sizes are known, the
pieces are put in their places: the directories first, then the overviews from the smallest, then the image.
"""

import itertools
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from hsiscale._io.contents import BlockWriter, Contents
from hsiscale._io.geotiff.directories import Directory, Layout
from hsiscale._io.geotiff.writing import TILE, lay_out
from hsiscale._io.options import Packing, WriteOptions
from hsiscale._io.stored import pieces

Spread = Callable[[Sequence[Callable[[], None]]], None]  # runs the functions, anywhere and in any order

# What GDAL reads of the layout, between the header and the first directory. Each tile then stands between its size and
# a copy of its last four bytes.
_PROMISES = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_FRAME = 4
# The suffix of a tile's half-size copy, beside its piece. It has no header, since NumPy reads its own with Python's
# parser, which in 3.11 can fail when threads share it.
_HALF = ".half"
_PIECES_IN_A_TASK = 4  # copying one is too little work for a task


@contextmanager
def cog_writer(
    spread: Spread, path: Path, contents: Contents, packing: Packing, window: tuple[int, int], options: WriteOptions
) -> Iterator[BlockWriter]:
    """The windows begin on a tile's corner, and end on one or at the image's edge."""
    with tempfile.TemporaryDirectory(prefix=".cog-", dir=path.parent) as folder:
        profile = {"blockysize": TILE, "blockxsize": TILE, "interleave": "pixel", "sparse_ok": True}
        profile |= {"compress": "deflate", "predictor": 3 if packing.is_float else 2, "endianness": "little"}
        lay_out(path, contents, packing, profile)
        layout, image = Layout.read(path.read_bytes())
        pyramid = _Pyramid(Path(folder), (contents.shape[1], contents.shape[2]), packing)
        yield pyramid.write
        for level in range(1, len(pyramid.sizes)):
            spread([partial(pyramid.reduce, level, *tile) for tile in pyramid.tiles(level)])
        head, places = _arranged(pyramid, layout, image)
        path.write_bytes(head)
        os.truncate(path, places[-1][1] + places[-1][0].stat().st_size)
        groups = (places[part] for part in pieces(len(places), _PIECES_IN_A_TASK))
        spread([partial(_put, path, group) for group in groups])


@dataclass(frozen=True)
class _Pyramid:
    """The pieces of the image, which is level 0, and of its overviews."""

    folder: Path
    size: tuple[int, int]
    packing: Packing

    @property
    def sizes(self) -> list[tuple[int, int]]:
        """The rows and columns of each level, down to one tile."""
        sizes = [self.size]
        while max(sizes[-1]) > TILE:
            sizes.append((-(-sizes[-1][0] // 2), -(-sizes[-1][1] // 2)))
        return sizes

    def tiles(self, level: int) -> list[tuple[int, int]]:
        down, across = (range(-(-side // TILE)) for side in self.sizes[level])
        return list(itertools.product(down, across))

    def piece(self, level: int, down: int, across: int) -> Path:
        return self.folder / f"{level}.{down}.{across}.tile"

    def write(self, rows: slice, columns: slice, block: np.ndarray) -> None:
        for y, x in itertools.product(pieces(block.shape[1], TILE), pieces(block.shape[2], TILE)):
            self._store(block[:, y, x], 0, (rows.start + y.start) // TILE, (columns.start + x.start) // TILE)

    def reduce(self, level: int, down: int, across: int) -> None:
        """Makes a tile of an overview, from what up to four tiles of the level before have left."""
        rows, columns = (
            [index for index in (2 * first, 2 * first + 1) if index * TILE < side]
            for first, side in zip((down, across), self.sizes[level - 1], strict=True)
        )
        halves = [[self._read_half(level - 1, y, x) for x in columns] for y in rows]
        self._store(np.block(halves), level, down, across)

    def _store(self, tile: np.ndarray, level: int, down: int, across: int) -> None:
        packed = _compressed(tile)
        with self.piece(level, down, across).open("wb") as file:
            file.writelines([len(packed).to_bytes(_FRAME, "little"), packed, packed[-_FRAME:]])
        if level + 1 < len(self.sizes):
            self._half(level, down, across).write_bytes(_halved(tile, self.packing).tobytes())

    def _read_half(self, level: int, down: int, across: int) -> np.ndarray:
        sides = (min(side - index * TILE, TILE) for side, index in zip(self.sizes[level], (down, across), strict=True))
        values = np.frombuffer(self._half(level, down, across).read_bytes(), self.packing.dtype)
        return values.reshape(-1, *(-(-side // 2) for side in sides))

    def _half(self, level: int, down: int, across: int) -> Path:
        return self.piece(level, down, across).with_suffix(_HALF)


def _compressed(tile: np.ndarray) -> bytes:
    """Deflate, after TIFF's predictor: the steps from pixel to pixel, for floats byte by byte from the highest."""
    bands, rows, columns = tile.shape
    # Noise repeats nothing, so only runs are searched for.
    deflate = zlib.compressobj(1, strategy=zlib.Z_RLE)
    line, parts = np.zeros((TILE, bands), tile.dtype.newbyteorder("<")), []
    for row in range(TILE):
        line[:columns] = tile[:, row].T if row < rows else 0
        values = line
        if tile.dtype.kind == "f":
            values = line.view(np.uint8).reshape(-1, line.itemsize).T[::-1].reshape(-1, bands)
        steps = values.copy()
        steps[1:] -= values[:-1]
        parts.append(deflate.compress(steps.data))
    return b"".join([*parts, deflate.flush()])


def _halved(tile: np.ndarray, packing: Packing) -> np.ndarray:
    """The mean of the samples that have a value, in each 2 x 2 pixels."""
    known = ~np.isnan(tile) if packing.is_float else tile != packing.nodata
    total = np.zeros((len(tile), -(-tile.shape[1] // 2), -(-tile.shape[2] // 2)))
    count = np.zeros(total.shape, np.uint8)
    with np.errstate(invalid="ignore"):
        for y, x in np.ndindex(2, 2):
            values, counted = tile[:, y::2, x::2], known[:, y::2, x::2]
            part = np.s_[:, : values.shape[1], : values.shape[2]]
            total[part] += np.where(counted, values, 0)
            count[part] += counted
        total /= count
    return (total if packing.is_float else np.where(count, np.rint(total), packing.nodata)).astype(packing.dtype)


def _arranged(pyramid: _Pyramid, layout: Layout, image: Directory) -> tuple[bytes, list[tuple[Path, int]]]:
    """All that comes before the tiles, and where each piece goes."""
    levels = [[pyramid.piece(level, *tile) for tile in pyramid.tiles(level)] for level in range(len(pyramid.sizes))]
    sizes = {piece: piece.stat().st_size for piece in itertools.chain(*levels[::-1])}
    directories = [image, *(image.overview(*size) for size in pyramid.sizes[1:])]
    preamble = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s" % (len(_PROMISES), _PROMISES)

    def head(first: int) -> tuple[bytes, dict[Path, int]]:
        starts = dict(zip(sizes, itertools.accumulate(sizes.values(), initial=first), strict=False))
        tiles = [[(starts[piece] + _FRAME, sizes[piece] - 2 * _FRAME) for piece in level] for level in levels]
        return layout.packed(preamble, directories, tiles), starts

    content, starts = head(len(head(0)[0]))
    return content, list(starts.items())


def _put(path: Path, places: Sequence[tuple[Path, int]]) -> None:
    """Each piece is emptied once it is in place, which frees the disk and lets a task be repeated."""
    for piece, start in places:
        with path.open("r+b") as file, piece.open("rb") as source:
            file.seek(start)
            shutil.copyfileobj(source, file)
        piece.write_bytes(b"")
        piece.with_suffix(_HALF).unlink(missing_ok=True)
