"""The arguments and options that several verbs take."""

from typing import Annotated

import typer

from emulator.state import RouterKind

DEFAULT_NAME = "lab"

NameOption = Annotated[str, typer.Option("--name", metavar="NAME", help="Which lab, when there are several.")]
RouterOption = Annotated[RouterKind, typer.Option("--router", help="What forwards packets at each site.")]
LinkArgument = Annotated[str, typer.Argument(metavar="SITE:SITE", help="The sites at the link's ends.")]
