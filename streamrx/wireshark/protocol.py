"""Wireshark's extcap protocol: questions are arguments, and answers are lines of `word {key=value}...`."""

from collections.abc import Iterator, Sequence

from streamrx.errors import InputError
from streamrx.wireshark.capture import Run, capture
from streamrx.wireshark.interfaces import Interface, interfaces

_RADIOTAP = 127
_SWITCHES = {"capture", "extcap-interfaces", "extcap-dlts", "extcap-config", "extcap-version"}
_OF_ANY_EXTCAP = "log-level", "log-file", "debug", "debug-file"
"""Wireshark's own programs take these, and it may pass them to all."""
_NO_FILTERS = (
    "Capture filters are not supported. Use a display filter, or Addresses in the interface's options."
)


def is_from_wireshark(arguments: Sequence[str]) -> bool:
    return any(each.startswith(("--extcap-", "--capture", "--fifo")) for each in arguments)


def answer(arguments: Sequence[str], run: Run) -> int:
    """Returns the exit status. A capture has `run` carry out a command line."""
    given = _options_in(arguments)
    if "extcap-interfaces" in given or given.keys() == {"extcap-version"}:
        lines = list(_listing(with_interfaces="extcap-interfaces" in given))
    elif "capture" in given:
        if not given.get("fifo"):
            raise InputError("--capture needs --fifo: where to write the packets.")
        return capture(given["fifo"], given.get("log"), lambda: _decode_arguments(given), run)
    elif "extcap-config" in given:
        lines = list(_dialog(_interface_in(given)))
    elif "extcap-dlts" in given:
        lines = [_sentence("dlt", number=_RADIOTAP, name="IEEE802_11_RADIO", display="802.11 with radiotap")]
    elif "extcap-capture-filter" in given:  # Wireshark asks while one is typed. Any answer is a refusal.
        lines = [_NO_FILTERS] * bool(given["extcap-capture-filter"].strip())
    else:
        raise InputError("Give --extcap-interfaces, --extcap-config, --extcap-dlts or --capture.")
    print("".join(f"{line}\n" for line in lines), end="")
    return 0


def _options_in(arguments: Sequence[str]) -> dict[str, str]:
    """By their names. A value may begin with a dash, and `--extcap-version` may have one or not."""
    fields = (field for interface in interfaces(plugged_in=False) for field in interface.fields)
    switches = _SWITCHES | {"debug"} | {field.name for field in fields if field.kind == "boolflag"}
    given, rest = {}, iter(arguments)
    for argument in rest:
        name, has_value, value = argument.removeprefix("--").partition("=")
        if argument.startswith("--"):
            given[name] = value if has_value or name in switches else next(rest, "")
        elif argument and list(given)[-1:] != ["extcap-version"]:
            raise InputError(f"{argument!r:.60} is no option of Wireshark's. See streamrx extcap --help.")
    return given


def _interface_in(given: dict[str, str]) -> Interface:
    known = {each.name: each for each in interfaces(plugged_in=False)}
    if (name := given.get("extcap-interface", "")) not in known:
        raise InputError(f"--extcap-interface is one of {', '.join(known)}, not {name!r:.60}.")
    return known[name]


def _decode_arguments(given: dict[str, str]) -> list[str]:
    if given.get("extcap-capture-filter", "").strip():
        raise InputError(_NO_FILTERS)
    protocols = "capture", "fifo", *_OF_ANY_EXTCAP
    values = {
        name: value
        for name, value in given.items()
        if not name.startswith("extcap-") and name not in protocols
    }
    return _interface_in(given).decode_arguments(values)


def _listing(with_interfaces: bool) -> Iterator[str]:
    from importlib.metadata import version

    yield _sentence("extcap", version=version("streamrx"))
    for interface in interfaces(plugged_in=True) if with_interfaces else ():
        yield _sentence("interface", value=interface.name, display=interface.label)


def _dialog(interface: Interface) -> Iterator[str]:
    for number, field in enumerate(interface.fields):
        facts = {"default": field.default} if field.default else {}
        facts |= {"required": "true"} if field.is_required else {}
        facts |= {"mustexist": str(field.is_required).lower()} if field.kind == "fileselect" else {}
        yield _sentence(
            "arg",
            number=number,
            call=f"--{field.name}",
            display=field.label,
            type=field.kind,
            tooltip=field.tooltip,
            group=field.tab,
            **facts,
        )
        for value, label in field.choices.items():
            yield _sentence(
                "value", arg=number, value=value, display=label, default=str(value == field.default).lower()
            )


def _sentence(word: str, **facts: object) -> str:
    return f"{word} " + "".join(f"{{{key}={value}}}" for key, value in facts.items())
