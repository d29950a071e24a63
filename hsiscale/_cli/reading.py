"""The options of every command that reads a cube. Each is the keyword of `open_cube` with the same name."""

from typing import Annotated

import typer

Variable = Annotated[str | None, typer.Option(metavar="NAME", help="The cube to read, where the file holds several.")]
Nodata = Annotated[
    float | None, typer.Option(metavar="VALUE", help="A stored value that means missing but is not declared.")
]
BadBands = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="Bands to leave as they are, from 0 or by wavelength: 0-4,107,1340-1445nm."),
]
Window = Annotated[
    str | None, typer.Option(metavar="ROWS,COLUMNS", help="A part of the scene in pixels, from 0: 0:500,100:300.")
]
Bbox = Annotated[
    str | None, typer.Option(metavar="W,S,E,N", help="A part of the scene in its CRS, or in degrees for a swath.")
]
