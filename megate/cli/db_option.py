"""The flag of every verb that uses the database, the agent's too."""

from typing import Annotated

import typer

DbOption = Annotated[
    str | None,
    typer.Option(
        "--db",
        metavar="URL|FILE|FOLDER",
        envvar="MEGATE_DB",
        help="The TE database: a URL without a password, a file that holds a URL with one, or the "
        "embedded server's folder. Default: ~/.local/state/megate.",
    ),
]
