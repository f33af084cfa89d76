"""Every option means the same in a config file, as `--flag value` and as `--flag=value`."""

from importlib import import_module

import pytest
import yaml

from pgd.commands.common import resolve
from pgd.commands.prediction import prediction_parser
from pgd.errors import PgdError
from tools.reference import _is_shown, _literals

PARSERS = {name: import_module(f"pgd.{name}").parser for name in ("train", "place", "convert")}
PARSERS["predict"] = prediction_parser


def example(action):
    """A value of the option's type that is not its default."""
    kind = str(action._typehint)
    if isinstance(action.default, bool) or "bool" in kind:
        return not action.default
    if choices := _literals(action._typehint):
        return next(choice for choice in choices if choice != action.default)
    return next(
        value
        for word, value in (
            ("dict", {"k": 1}),
            ("list[int]", [3, 4]),
            ("List[int]", [3, 4]),
            ("float", 0.25),
            ("int", 3),
            ("str", "a.b"),
        )
        if word in kind
    )


@pytest.mark.parametrize("command", PARSERS)
def test_the_three_ways_agree(command, tmp_path):
    parser = PARSERS[command]()
    actions = [action for action in parser._actions if action.option_strings and hasattr(action, "_typehint")]
    values = {action.dest: example(action) for action in actions if _is_shown(action)}
    texts = {key: str(value) for key, value in values.items()}  # as a W&B agent writes them
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(values))
    by_file = parser.parse([f"--config={tmp_path / 'c.yaml'}"])
    by_words = parser.parse([word for key, text in texts.items() for word in (f"--{key}", text)])
    by_equals = parser.parse([f"--{key}={text}" for key, text in texts.items()])
    assert len(values) > 4
    for key, value in values.items():
        # An option that may be text, as --footprint DX,DY, leaves a number to its own reader.
        assert str(by_file[key]) == str(by_words[key]) == str(by_equals[key]) and by_file[key] in (value, [value]), key


@pytest.mark.filterwarnings("ignore:(?s).*eprecat")
def test_a_switch_stands_alone_and_can_undo_a_config(tmp_path):
    (tmp_path / "c.yaml").write_text("overwrite: true\n")
    assert not prediction_parser().parse(["--config", str(tmp_path / "c.yaml"), "--overwrite=False"]).overwrite
    parsed = PARSERS["convert"]().parse(["--overw", "net.pkl"])
    assert parsed.overwrite is True and parsed.snapshot == "net.pkl"
    with pytest.raises(PgdError, match="resume"):
        prediction_parser().parse(["--resume=perhaps"])


def test_an_agents_list_and_a_packaged_config(darcy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [str(darcy / "train.h5"), str(darcy / "test.h5")]
    args, _ = resolve(PARSERS["train"](), [f"--data={files}", "--config=conf/train/kolmogorov.yaml"])
    assert args.data == files
