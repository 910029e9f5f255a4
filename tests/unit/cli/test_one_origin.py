import pytest
from typer.testing import CliRunner

from tests.support.processes import free_port
from tierline.cli.main import build_app
from tierline.cli.standalone.one_origin import Choices, OneOrigin


@pytest.fixture(autouse=True)
def origin_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:1")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("origin", "name", "url"),
    [
        ("s3://lake", "lake", "s3://lake/"),
        ("s3a://lake/sales/2026/", "2026", "s3://lake/sales/2026/"),
        ("s3://lake/lake", "lake-data", "s3://lake/lake/"),
        ("s3://my.lake/", "my-lake", "s3://my.lake/"),
        ("scratch", "scratch-data", "s3://scratch-data/"),
        ("数据", "data", "s3://data/"),
        ("x" * 200, "x" * 58, f"s3://{'x' * 58}/"),
    ],
)
def test_the_datasets_name_comes_from_its_origin(tmp_path, origin, name, url):
    if "://" not in origin:
        (tmp_path / origin).mkdir()
    served = OneOrigin(origin, Choices())
    assert (served.name, served.url) == (name, url)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give either a folder"),
        ([".", "-f", "all.yaml"], "give either a folder"),
        (["-f", "all.yaml", "--memory", "1Gi"], "set them in the YAML"),
        (["all.yaml"], "not a folder; for YAML, use -f"),
        (["missing"], "missing is not a folder"),
        (["gs://lake"], "neither a folder nor s3://"),
        (["s3://"], "must be a bucket's name"),
        ([".", "--name", "../Up"], "cannot be a bucket's name; try up-data"),
        ([".", "--memory", "1GB"], "did you mean 1Gi"),
    ],
)
def test_a_bad_command_line_is_refused_with_its_cause(tmp_path, arguments, message):
    (tmp_path / "all.yaml").touch()
    with pytest.raises(ValueError, match=message):
        CliRunner().invoke(build_app(), ["serve", *arguments], catch_exceptions=False)
    assert not (tmp_path / ".local").exists()


async def test_a_profile_that_gives_no_keys_is_not_taken_for_anonymous(tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws/config").write_text("[default]\ncredential_process = sh -c 'echo log in first >&2; exit 1'\n")
    with pytest.raises(ValueError, match=r"cannot serve s3://lake/: the AWS profile default .*log in first"):
        await OneOrigin("s3://lake", Choices()).load(tmp_path)


@pytest.mark.parametrize(("line", "offered"), [("tierline se", "serve"), ("tierline warm --ti", "--tier")])
def test_a_shell_completes_commands_and_options(line, offered):
    env = {"_TIERLINE_COMPLETE": "complete_bash", "COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    assert CliRunner().invoke(build_app(), [], prog_name="tierline", env=env).output.split() == [offered]
