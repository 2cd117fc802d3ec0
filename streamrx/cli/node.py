"""`streamrx node`."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Context

from streamrx.cli.console import compilation_bar, tell
from streamrx.cli.flags import flag, with_flags
from streamrx.config.checks import check_real
from streamrx.config.options import Offer
from streamrx.config.receiver import OF_THE_OPERATOR, Receiver
from streamrx.errors import InputError, RunError

_NODE = "Node"


@with_flags
def node(
    context: Context,
    *,
    topology: Annotated[Path, flag("FILE", "The same file as the supervisor's.", _NODE)],
    name: Annotated[str, flag("NODE", "Which of its nodes this machine is.", _NODE)],
    allow: Annotated[
        list[str] | None,
        flag("MODULE[:CLASS]", "Let the supervisor use this algorithm or module. Repeatable.", _NODE),
    ] = None,
    allow_command: Annotated[
        list[str] | None,
        flag("COMMAND", "Let the supervisor start just this program, for --external. Repeatable.", _NODE),
    ] = None,
    stay: Annotated[bool, flag(None, "Serve one run after another, until stopped.", _NODE, "--stay")] = False,
    wait: Annotated[float, flag("SECONDS", "How long to wait for a supervisor.", _NODE)] = 600.0,
    give_up: Annotated[
        float, flag("SECONDS", "Silence after which the supervisor counts as dead.", _NODE)
    ] = 30.0,
    receiver: Annotated[Receiver, Offer(without=OF_THE_OPERATOR)],
) -> None:
    """Host some of a topology's actors on this machine.

    The supervisor (decode or profile, with the same --topology) sends its receiver options. Any that you
    give here are conditions: the node refuses a supervisor whose own differ.
    """
    import time

    from streamrx.host.compilation import compile_packages
    from streamrx.runtime.workers.node import NodeOrders, serve_one_run
    from streamrx.runtime.workers.topology import read_topology

    check_real("--wait", wait, 1, 1e9)
    check_real("--give-up", give_up, 1, 1e9)
    layout = read_topology(topology)
    if name not in layout.remote:
        raise InputError(
            f"{topology} has no node {name!r}; its nodes are: {', '.join(layout.remote) or 'none'}"
        )
    required = {
        setting: value
        for setting, value in dataclasses.asdict(receiver).items()
        if (source := context.get_parameter_source(setting)) and source.name != "DEFAULT"
    }
    allowed = frozenset({*(allow or ()), *receiver.plugins})
    commands = frozenset({*(allow_command or ()), *receiver.commands.values()})
    orders = NodeOrders(layout, name, layout.credentials(name), allowed, required, wait, give_up, commands)
    with compilation_bar() as progress:
        compile_packages(("demappers", "codes", "estimators", "turbo"), progress)
    while True:
        try:
            serve_one_run(orders, tell)
        except RunError as error:
            if not stay:
                raise
            tell(str(error))
            time.sleep(1)
        if not stay:
            return
