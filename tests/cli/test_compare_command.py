import json

import pytest
from click.testing import CliRunner
from image_files import pixels

from torchdenoise.cli import main
from torchdenoise.files import write_image


@pytest.fixture
def compare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("clean.png", pixels(noisy=False))
    write_image("noisy.png", pixels())
    return lambda line: CliRunner().invoke(main, ["compare", *line.split()], catch_exceptions=False)


@pytest.mark.parametrize(
    "methods", ["--methods median,gaussian", "--methods median gaussian", "-m median -m gaussian"]
)
def test_table_json_and_page(compare, tmp_path, methods):
    result = compare(f"clean.png {methods} --sigma 25 -o out")
    scores = json.loads((tmp_path / "out/results.json").read_text())["scores"]
    assert [(score["method"], round(score["sigma"])) for score in scores] == [
        ("median", 25),
        ("gaussian", 25),
    ]
    for text in (result.stdout, (tmp_path / "out/index.html").read_text(encoding="utf-8")):
        assert f"{scores[0]['psnr']:.2f}" in text


def test_a_bad_file_is_named_and_results_are_not_replaced(compare, tmp_path):
    (tmp_path / "empty.png").touch()
    result = compare("empty.png noisy.png -m gaussian -o out")
    assert (result.exit_code, "PSNR" in result.stdout, "gaussian" in result.stdout) == (1, False, True)
    assert "empty.png: the file is empty" in result.stderr
    assert "--overwrite" in compare("noisy.png -m gaussian -o out").stderr
    assert compare("noisy.png -m gaussian -o out --overwrite").exit_code == 0
