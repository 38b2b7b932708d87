import hashlib

import torch


def test_a_run_keeps_its_hashes_versions_and_seed(cli, tmp_path):
    text = b"origin,1,2,3\n2021,100,150,160\n2022,110,170,\n2023,120,,\n"
    (tmp_path / "paid.csv").write_bytes(text)
    result = cli("triangle", tmp_path / "paid.csv", "--method", "chain-ladder", "--seed", 7)
    digest = hashlib.sha256(text).hexdigest()
    assert list(result.summary["inputs"].values()) == [{"file": "paid.csv", "sha256": digest}]
    assert result.summary["seed"] == 7
    assert torch.__version__.startswith(result.summary["versions"]["torch"])
    assert digest in (result.out / "report.html").read_text()
