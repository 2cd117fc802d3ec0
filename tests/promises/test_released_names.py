"""Each release's names and flags are still offered, and the programs in this folder use them all."""

import ast
import importlib
import json
import re
from collections import defaultdict
from pathlib import Path

import pytest

HERE = Path(__file__).parent
PROGRAMS = ["lab_algorithms.py", "test_python_program.py", "test_shell_program.py", "test_stored_files.py"]
# These draw figures slowly, need a cluster, or are run here by another command or by keyword.
COMMANDS_ONLY_PARSED = {"demo", "reproduce"}
FLAGS_ONLY_PARSED = {
    "decode": {"--scheduler", "--triage"},
    "simulate": {"--scheduler", "--plot"},
    "profile": {"--scheduler", "--html", "--topology", "--replay-trace", "--triage"},
    "node": {"--estimator", "--demapper"},
}


def released(name):
    return {path.parent.name: json.loads(path.read_text()) for path in sorted(HERE.glob(f"stored/*/{name}"))}


APIS = [pytest.param(api, id=release) for release, api in released("api.json").items()]
COMMANDS = [
    pytest.param(command, flags, id=f"{release}-{command}")
    for release, commands in released("flags.json").items()
    for command, flags in commands.items()
]


def names_of(flags):
    return [name for flag in flags for name in (flag["name"], *flag["secondary"])]


@pytest.fixture(scope="module")
def nodes():
    return [node for name in PROGRAMS for node in ast.walk(ast.parse((HERE / name).read_text()))]


@pytest.fixture(scope="module")
def calls(nodes):
    """By function: the nodes of all its calls' arguments, with variables followed to their values."""
    values = defaultdict(list)
    for node in nodes:
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            values[node.targets[0].id] += ast.walk(node.value)
    found = defaultdict(list)
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        parts = list(ast.walk(call))
        followed = [value for part in parts if isinstance(part, ast.Name) for value in values[part.id]]
        found[ast.unparse(call.func).rpartition(".")[2]].append((call, parts + followed))
    return found


def texts(nodes):
    return [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]


@pytest.mark.parametrize("api", APIS)
def test_every_name_is_still_public(api):
    for name, offered in api["names"].items():
        module = importlib.import_module(name)
        assert set(offered) <= {each for each in module.__all__ if hasattr(module, each)}


@pytest.mark.parametrize(("command", "flags"), COMMANDS)
def test_every_flag_is_still_accepted_with_or_without_its_value(run, command, flags):
    # Only parsing comes before --help, so any value will do. A switch refuses `=1`. One that has come to
    # take a value swallows the flag after it, and so lays bare the unknown word that was that flag's value.
    valued = [flag for flag in flags if flag["takes_value"]]
    words = [f"{name}=1" for flag in valued for name in names_of([flag]) * (1 + flag["repeatable"])]
    for switch in names_of(flag for flag in flags if flag not in valued):
        words += [switch, valued[0]["name"], "--only-a-value"]
    assert command in run(f"{command} {' '.join(words)} -h --help")


@pytest.mark.parametrize("api", APIS)
def test_the_programs_use_every_name_and_attribute(api, nodes):
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    variables = {node.id for node in nodes if isinstance(node, ast.Name)}
    assert {name for names in api["names"].values() for name in names} <= attributes | variables
    assert {name for names in api["attributes"].values() for name in names} <= attributes | defined


@pytest.mark.parametrize("api", APIS)
def test_the_programs_give_every_function_every_keyword(api, calls):
    for function, keywords in api["keywords"].items():
        given = {keyword.arg for call, _ in calls[function] for keyword in call.keywords}
        for _, parts in calls[function]:
            given.update(texts(key for part in parts if isinstance(part, ast.Dict) for key in part.keys))
        assert set(keywords) <= given, function


@pytest.mark.parametrize(
    ("command", "flags"), [each for each in COMMANDS if each.values[0] not in COMMANDS_ONLY_PARSED]
)
def test_the_programs_run_each_command_with_its_flags(command, flags, calls):
    lines = [" ".join(texts(parts)) for _, parts in calls["run"] + calls["start"]]
    lines = [line for line in lines if line.startswith(f"{command} ")]
    assert lines
    used = set(re.findall(r"--[a-z-]+", " ".join(lines)))
    assert set(names_of(flags)) - used <= FLAGS_ONLY_PARSED.get(command, set())
