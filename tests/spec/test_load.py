import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from akmboot import ConfigError
from akmboot.spec.config import Config
from akmboot.spec.ignored import ignored_keys
from akmboot.spec.load import load_config, load_plan
from akmboot.spec.resolve import make_plan

BASE = "data: {path: panel.csv, worker: w, firm: f, outcome: y}\n"


@pytest.fixture
def load(tmp_path):
    def load(text, *settings, encoding="utf-8"):
        (tmp_path / "config.yaml").write_bytes(text.encode(encoding))
        return load_plan(tmp_path / "config.yaml", settings, default_dir="results").config

    return load


def test_defaults(load):
    config = load(BASE + "controls:\nsample: {selection: null}\nmoments: []\ncompute: {checkpoint: null}")
    assert (config.errors.estimator, config.errors.cluster, config.errors.center) == ("leave_out", "match", "mean")
    assert (config.correction.draws, config.correction.leverage_draws, config.correction.seed) == (None, None, 0)
    assert (config.sample.stayers, config.controls.treatment, config.groups) == ("keep", "as_needed", {})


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


def test_backslashes_in_a_path_work_everywhere(load, tmp_path):
    assert load(BASE.replace("panel.csv", r"raw\new.csv")).data.path == (str(tmp_path / "raw" / "new.csv"),)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("config") / "config.yaml"


NAME = st.sampled_from(
    ["no", "On", "y", "2019", "007", "1e3", "0x1F", "1_000", "2019-01-01", "âge", "log wage", "1.50"]
)


@given(st.lists(NAME, min_size=4, max_size=4, unique=True), st.integers(1, 99), st.data())
def test_any_way_of_typing_gives_the_same_config(file, columns, hundreds, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    def typed(name, listed=True):
        name = pick(name, f"'{name}'", f'"{name}"')
        return pick(name, f"[{name}]", f"\n    - {name}") if listed else name

    worker, firm, outcome, group = columns
    text = (
        f"{pick('', '---', '# Note')}\ndata:\n  worker: {typed(worker)}  \n  firm: {typed(firm)} # note\n"
        f"  outcome: {typed(outcome, False)}\ngroups:\n  g: {typed(group)}\n"
        f"correction:\n  draws: {pick(f'{hundreds}00', f'{hundreds}e2', f'{hundreds}00.0', f'0{hundreds}00')}"
    )
    file.write_bytes(text.replace("\n", pick("\n", "\r\n")).encode(pick("utf-8", "utf-8-sig", "utf-16")))
    config = load_config(file)
    assert (*config.data.worker, *config.data.firm, config.data.outcome, *config.groups["g"]) == tuple(columns)
    assert config.correction.draws == 100 * hundreds


KEYS = [(part.name, key.name) for part in fields(Config) if is_dataclass(part.type) for key in fields(part.type)] + [
    ("groups", "g")
]
VALUE = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | st.binary(max_size=2) | NAME,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(NAME | st.sampled_from(["column", "degree"]), inner),
    max_leaves=4,
)


@given(st.sampled_from(KEYS), VALUE, st.booleans())
@settings(max_examples=600)
def test_any_value_is_accepted_or_named(file, key, value, as_file):
    tree = yaml.safe_load(BASE)
    tree.setdefault(key[0], {})[key[1]] = value
    file.write_text(yaml.safe_dump(tree))
    try:
        assert isinstance(load_config(file if as_file else tree), Config)
    except ConfigError as error:
        assert key[0] in str(error) or "polynomial" in str(error)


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
        ("#" * 1_000_001, "larger than 1,000,000 bytes"),
        ("a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)), "100,000 values"),
        ("data: &a [*a]", "nested too deeply"),
        ('data: {path: "C:\\data\\panel.csv"}', "single quotes around a Windows path"),
        ('data: {path: "data\\new.csv"}', "forward slashes"),
        (BASE + "correction: {draws: 1e7}", "from 1 to 1,000,000"),
        (BASE + "controls: {polynomial: {column: age, degree: 11}}", "from 1 to 10"),
        (BASE + "groups:\n" + "".join(f"  g{n}: x\n" for n in range(201)), "more than 200 groupings"),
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
        (BASE + "sample: {selection: connected}", "leaves out more than it does"),
        (BASE + "sample: {selection: match}\nerrors: {cluster: worker}", "leaves out more than it does"),
        (BASE + "sample: {selection: connected}\nerrors: {estimator: hc2}", "leaves out more than it does"),
        (BASE + "groups: {../up: x}", "file name"),
        (BASE + "groups: {a: x, A: y}", "only in case"),
        (BASE + "compute: {checkpoint: out/saved}\noutput: {dir: out}", "holds microdata"),
        (BASE + "compute: {scheduler: slurm}", "an address such as"),
        (BASE + "compute: {scheduler: 'tcp://node:87860'}", "an address such as"),
        (BASE + "compute: {scheduler: {system: slurm, jobs: 2, cores: 4}}", "scheduler.memory is missing"),
        (BASE + "compute: {scheduler: {system: slurm, jobs: 2, cores: 4, memory: 16}}", "with its unit"),
        (BASE + "compute: {scheduler: {system: pbs, jobs: 2, cores: 4, memory: 1G, wall_time: 1}}", "'walltime'"),
        (BASE + "moments: [coworker]", "Set data.period"),
        (BASE + "groups: {a: {column: x, bins: [2, 1]}}", "do not rise"),
        (BASE + "groups: {a: {quantiles: 4}}", "one of column and from_sample"),
        (BASE + "groups: {a: [x, {column: x, quantiles: 4}]}", "twice"),
        (BASE + "groups: {market: x}\ngradients: {a: {grouping: markets}}", "Did you mean 'market'"),
        (BASE + "groups: {m: x}\ngradients: {a: {grouping: m, moment: var_coworker}}", "Add coworker to moments"),
        (BASE + "groups: {m: [x, y]}\nreport: {profiles: m}", "groupings of one column"),
        (BASE + "report: maybe", "true, false or a mapping"),
        (BASE + "disclosure: {max_firm_share: 80}", "up to 1"),
        (BASE + "output: {effects: results/effects}", "cannot be output.dir or inside it"),
    ],
    ids=lambda value: value[-40:],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(ConfigError, match=message):
        load(text)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows' paths do not depend on the locale")
def test_a_path_that_the_locale_cannot_spell_is_refused(load):
    with pytest.raises(ConfigError, match="locale lacks"):
        load(BASE + 'compute: {checkpoint: "\\ud800"}')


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
    assert [warning.split()[0] for warning in ignored_keys(make_plan(load(BASE + text)))] == ignored


@pytest.mark.parametrize("key", ["output.effects", "compute.checkpoint"])
def test_a_switch_does_not_name_a_folder_for_microdata(key):
    minimal, (section, name) = {"data": {"worker": "w", "firm": "f", "outcome": "y"}}, key.split(".")
    for word in ("true", "True", "yes"):
        with pytest.raises(ConfigError, match="names the folder"):
            load_config(minimal, [f"{key}={word}"])
    assert getattr(getattr(load_config(minimal, [f"{key}=false"]), section), name) is None
    assert getattr(getattr(load_config(minimal, [f"{key}=./true"]), section), name).endswith("true")
