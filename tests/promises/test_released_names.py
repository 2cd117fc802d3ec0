"""Each release's names, members, keywords, defaults and flags are still offered."""

import importlib
import inspect
import json
from contextlib import closing

import pytest
import trio

import streamrx
from streamrx import extend
from tests.promises.comparing import STORED


def released(name):
    return {path.parent.name: json.loads(path.read_text()) for path in sorted(STORED.glob(f"*/{name}"))}


APIS = [pytest.param(api, id=release) for release, api in released("api.json").items()]
COMMANDS = [
    pytest.param(command, flags, id=f"{release}-{command}")
    for release, commands in released("flags.json").items()
    for command, flags in commands.items()
]


def names_of(flags):
    return [name for flag in flags for name in (flag["name"], *flag["secondary"])]


def function_named(name):
    return getattr(streamrx, name, None) or getattr(extend, name)


def noting(base, specimens, **methods):
    """A plug-in that leaves itself among the specimens."""

    def note(self, *arguments):
        base.__init__(self, *arguments)
        specimens[base.__name__] = self

    return type(base.__name__, (base,), {"__init__": note} | methods)


@pytest.fixture(scope="module")
def specimens():
    """An object of each public class, as a user's program gets it, by the name that api.json has for it."""
    found = {}

    def kept(each):
        found[type(each).__name__] = each
        return each

    def silence(_, *arrays):
        return 0 * arrays[-1]

    plugins = {
        "estimator": noting(
            extend.Estimator,
            found,
            update=lambda _, feedback: [kept(row) for row in feedback],
            estimate=lambda self, _: kept(self.preamble),
        ),
        "demapper": noting(extend.Demapper, found, demap=silence),
    }
    decoders = [
        noting(extend.Decoder, found, decode=lambda _, llr, backward, tail_ends: (0 * llr, 0 * backward)),
        noting(extend.LdpcDecoder, found, decode=silence),
    ]
    small = {"mcs": 1, "bytes": 40, "iterations": 2, "workers": 1}
    kept(
        kept(
            streamrx.simulate(snr=30, packets=1, coding=["bcc", "ldpc"], decoder=decoders, **plugins, **small)
        )[0]
    )
    kept(kept(streamrx.design(hardware=["example:asic"], per=0.5, errors=5, **small))[0])
    capture = kept(streamrx.generate(mcs=1, packets=1, bytes=40))
    frame = kept(kept(streamrx.decode(capture.samples, processes=1, details=True, csi=True))[0])
    kept(kept(streamrx.profile(capture.samples, processes=1, iterations=1))[0])
    for part in (capture.frames[0], frame.details, frame.csi, frame.mpdus[0], found["Estimator"].setting):
        kept(part)
    return found | {"mode": found["Setting"].mode}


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
def test_every_member_is_still_there(api, specimens):
    for kind, members in api["attributes"].items():
        assert [member for member in members if not hasattr(specimens[kind], member)] == [], kind


@pytest.mark.parametrize("api", APIS)
def test_every_keyword_is_still_listed_with_its_default(api):
    for name, keywords in api["keywords"].items():
        parameters = inspect.signature(function_named(name)).parameters
        assert set(keywords) <= parameters.keys(), name
        for keyword, default in api.get("defaults", {}).get(name, {}).items():
            today = parameters[keyword].default
            assert (list(today) if isinstance(today, tuple | range) else today) == default, (name, keyword)


def test_every_function_takes_all_its_keywords_at_once():
    # A signature may list what `**options` would refuse.
    defaults = {}
    for api in released("api.json").values():
        for name, values in api.get("defaults", {}).items():
            defaults[name] = defaults.get(name, {}) | values

    def called(name, **options):
        return function_named(name)(**defaults[name] | options)

    async def decode_async(**options):
        async with called("decode_async", **options) as frames:
            return [frame async for frame in frames]

    link = {"mcs": 1, "bytes": 40}
    capture = called("generate", packets=1, **link)
    path = called("generate_file", path="sent.sigmf-meta", packets=1, **link)
    (frame,) = called("decode", source=path)
    assert frame.psdu == capture.frames[0].psdu
    with closing(called("decode_iter", source=path)) as frames:
        assert list(frames) == trio.run(lambda: decode_async(source=path)) == [frame]
    (profile,) = called("profile", packets=1, processes=1, snr=30, **link)
    assert profile.to_json()["good_frames"] == 1
    (rate,) = called("simulate", packets=1, workers=1, snr=30, **link)
    assert rate.errors == 0
    (design,) = called("design", hardware=["example:asic"], per=0.5, errors=5, workers=1, **link)
    assert design.latency_us > 0
