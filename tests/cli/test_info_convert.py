import numpy as np
import pytest
from format_fixtures import counts, write_emit, write_envi
from numpy.testing import assert_array_equal

from hsiscale import HsiscaleError, info, open_cube
from hsiscale._cli import main

FIELDS = "wavelength = {400,500,600,700}\nmap info = {UTM, 1, 1, 100, 900, 2, 2, 12, North, WGS-84, rotation=30}"


def test_info_describes_a_cube(tmp_path, capsys):
    assert main(["info", str(write_envi(tmp_path, counts(), FIELDS)), "--bad-bands", "0,550-700nm"]) == 0
    shown = capsys.readouterr().out
    for fact in ("ENVI BIL", "5 rows x 7 columns x 4 bands", "400 to 700 nm", "0,2-3", "EPSG:32612", "rotated by 30"):
        assert fact in shown


def test_so_does_the_function(tmp_path):
    header = write_envi(tmp_path, counts(), FIELDS)
    assert info(header, window="1:3,:")["size"].startswith("2 rows x 7 columns x 4 bands")
    assert "unfinished" not in info(header)
    with pytest.raises(HsiscaleError, match="expected the path"):
        info(open_cube(header))


def test_convert_passes_its_options_on(tmp_path):
    header, output, values = write_envi(tmp_path, counts(), FIELDS), tmp_path / "out.img", counts()[:, 1:3]
    options = ["--window", "1:3,:", "--nodata", str(values[0, 0, 0]), "--dtype", "uint16", "--interleave", "bip"]
    assert main(["convert", str(header), str(output), *options]) == 0
    assert_array_equal(open_cube(output), np.where(values == values[0, 0, 0], np.nan, values))
    assert open_cube(output).encoding["source_format"] == "ENVI BIP, uint16"


def test_overwriting_a_swath_with_its_map_leaves_no_stale_companions(tmp_path, capsys):
    command = ["convert", str(write_emit(tmp_path / "emit.nc", counts())), str(tmp_path / "out.tif")]
    assert main(command) == main(["info", command[2]]) == 0
    assert "lookup table" in capsys.readouterr().out
    assert main([*command, "--ortho"]) == 1
    assert main([*command, "--ortho", "--cog", "--overwrite"]) == 0
    assert open_cube(command[2]).shape == (4, 9, 7)
    assert {path.name for path in tmp_path.iterdir()} == {"emit.nc", "out.tif"}


def test_a_bad_input_is_one_line(tmp_path, capsys):
    assert main(["convert", str(tmp_path / "absent.hdr"), str(tmp_path / "out.tif")]) == 1
    assert capsys.readouterr().err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_the_companions_of_the_input_are_never_replaced(tmp_path, capsys):
    assert main(["convert", str(write_emit(tmp_path / "emit.nc", counts())), str(tmp_path / "a.img")]) == 0
    assert main(["convert", str(tmp_path / "a.img"), str(tmp_path / "a.tif"), "--window", "1:,2:", "--overwrite"]) == 1
    assert "would replace the input" in capsys.readouterr().err
