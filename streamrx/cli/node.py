"""`streamrx node`."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from streamrx.cli.console import compilation_bar, tell
from streamrx.cli.options import shared_flags
from streamrx.errors import InputError, RunError
from streamrx.config.receiver import Receiver, check_real, plugins_of


@shared_flags()
def node(
    context: Context,
    topology: Annotated[Path, Option(help="The same file as the supervisor's.", metavar="FILE")],
    name: Annotated[str, Option(help="Which of its nodes this machine is.", metavar="NODE")],
    receiver: Receiver,
    allow: Annotated[
        list[str] | None,
        Option(help="Let the supervisor use this algorithm or module. Repeatable.", metavar="MODULE[:CLASS]"),
    ] = None,
    stay: Annotated[bool, Option("--stay", help="Serve one run after another, until stopped.")] = False,
    wait: Annotated[float, Option(help="How long to wait for a supervisor.", metavar="SECONDS")] = 600.0,
    give_up: Annotated[
        float, Option(help="Silence after which the supervisor counts as dead.", metavar="SECONDS")
    ] = 30.0,
) -> None:
    """Host some of a topology's actors on this machine.

    The supervisor (decode or profile, with the same --topology) sends its receiver options. Any that you
    give here are conditions: the node refuses a supervisor whose own differ.
    """
    import time

    from streamrx.compilation import compile_packages
    from streamrx.runtime.deployment.node import NodeOrders, serve_one_run
    from streamrx.runtime.deployment.topology import read_topology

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
    allowed = frozenset({*(allow or ()), *plugins_of(receiver)})
    orders = NodeOrders(layout, name, layout.credentials(name), allowed, required, wait, give_up)
    with compilation_bar() as progress:
        compile_packages(("demappers", "decoders", "estimators", "pipeline"), progress)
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
