from pathlib import Path

import pytest

from akmboot import ConfigError
from akmboot.config.load import load_config
from akmboot.config.rules import ignored_keys

BASE = "data: {path: panel.csv, worker: w, firm: f, outcome: y}\n"


@pytest.fixture
def load(tmp_path):
    def load(text, *settings, encoding="utf-8"):
        (tmp_path / "config.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "config.yaml", settings, default_dir="results")

    return load


def test_defaults(load):
    config = load(BASE + "controls:\nsample: {selection: null}\nmoments: []\ncompute: {checkpoint: null}")
    assert (config.errors.estimator, config.errors.cluster, config.errors.center) == ("leave_out", "match", "mean")
    assert (config.correction.draws, config.correction.leverage_draws, config.correction.seed) == (300, 300, 0)
    assert (config.sample.stayers, config.controls.treatment, config.groups) == ("keep", "residualize", {})


def test_paths_in_the_file_follow_it_and_paths_on_the_command_line_do_not(load, tmp_path):
    config = load(BASE)
    assert (config.data.path, config.output.dir) == ((str(tmp_path / "panel.csv"),), str(tmp_path / "results"))
    config = load(BASE + "output: {dir: a}", "data.path=[b.csv, c.csv]", "output.dir=2019")
    assert config.data.path == (str(Path.cwd() / "b.csv"), str(Path.cwd() / "c.csv"))
    assert config.output.dir == str(Path.cwd() / "2019")


def test_settings_are_yaml_and_apply_in_order(load):
    config = load(
        BASE + "groups: {a: [x]}", "groups.b=[y, z]", "data.where=x = 1", "correction.seed=1", "correction.seed=2"
    )
    assert (config.groups, config.data.where, config.correction.seed) == ({"a": ("x",), "b": ("y", "z")}, "x = 1", 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_as_people_type_them(load, encoding):
    text = (
        BASE
        + "correction: {draws: 1e3}\r\ncontrols: {numeric: no, categorical: [2019, [on, 007]]}\r\ngroups: {âge: âge}"
    )
    config = load(text, encoding=encoding)
    assert (config.correction.draws, config.groups) == (1000, {"âge": ("âge",)})
    assert (config.controls.numeric, config.controls.categorical) == (("no",), (("2019",), ("on", "007")))


def test_a_mapping_is_left_unchanged():
    mapping = {"data": {"path": Path("panel.csv"), "worker": "w", "firm": ["f", "g"], "outcome": "y"}}
    assert load_config(mapping).output.dir is None
    assert mapping["data"]["path"] == Path("panel.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "The config is empty"),
        ("data: {path: p, worker: w, firm: f}", "data.outcome is missing"),
        ("data: {path: p, worker: w, firm: w, outcome: y}", "same column"),
        ("data: [", "not valid YAML on line 1"),
        ("data: " + "[" * 5000, "nested too deeply"),
        (BASE + "corection: {}", "Unknown key 'corection'. Did you mean 'correction'"),
        (BASE + "errors: {clusters: match}", "Unknown key 'errors.clusters'. Did you mean 'cluster'"),
        (BASE + "errors:\n  center: none\n  center: kss", "'center' is repeated on line 4"),
        (BASE + "errors: {estimator: homoskedastic}", "Did you mean 'homoscedastic'"),
        (BASE + "errors: match", "must be a mapping"),
        (BASE + "errors: {cluster: []}", "an empty list"),
        (BASE + "correction: {draws: 2.5}", "whole number"),
        (BASE + "correction: {draws: .inf}", "must be a number"),
        (BASE + "correction: {precision: 0}", "above 0"),
        (BASE + "correction: {precision: 1e-4, max_draws: 100}", "max_draws is below"),
        (BASE + "controls: {polynomial: [{column: age, degree: 1, flat_at: 40}]}", "has no term"),
        (BASE + "controls: {numeric: [a, a]}", "twice"),
        (BASE + "sample: {selection: connected}", "set it to match or worker"),
        (BASE + "sample: {selection: match}\nerrors: {cluster: worker}", "set it to worker"),
        (BASE + "sample: {selection: connected}\nerrors: {estimator: hc2}", "set it to observation or"),
        (BASE + "groups: {../up: x}", "file name"),
        (BASE + "groups: {a: x, A: y}", "only in case"),
        (BASE + "groups: {a: [se]}", "result column"),
        (BASE + "moments: [coworker]", "not available"),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(ConfigError, match=message):
        load(text)


@pytest.mark.parametrize("setting", ["seed", "=1", "data.worker.name=x", "correction.seed=["])
def test_malformed_settings(load, setting):
    with pytest.raises(ConfigError):
        load(BASE, setting)


@pytest.mark.parametrize(
    ("text", "ignored"),
    [
        ("errors: {cluster: match, center: kss}\ncorrection: {draws: 10, leverage_draws: 10}", []),
        ("errors: {estimator: hc1, cluster: match, center: kss}", ["errors.cluster", "errors.center"]),
        (
            "errors: {estimator: wild_block, cluster: worker}\ncorrection: {leverage_draws: 9}",
            ["correction.leverage_draws"],
        ),
        ("correction: {method: exact, seed: 1}", ["correction.seed"]),
        ("correction: {max_draws: 500}", ["correction.max_draws"]),
    ],
)
def test_ignored_keys_get_a_warning(load, text, ignored):
    assert [warning.split()[0] for warning in ignored_keys(load(BASE + text))] == ignored
