from format_fixtures import counts, write_envi

import hsiscale
from hsiscale._cli import main
from hsiscale._run import workspace


def test_a_run_stopped_at_its_last_move_still_saves_its_statistics(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setenv("HOME", str(tmp_path))
    command = ["restore", str(write_envi(tmp_path, counts())), "~/out.zarr", "--save-stats", "~/kept/line.npz"]
    with monkeypatch.context() as patch:
        patch.setattr(workspace, "_swap", interrupt)
        assert main(command) == 130
    assert main(command) == 0
    assert hsiscale.load_statistics(tmp_path / "kept" / "line.npz").active.size == 4
